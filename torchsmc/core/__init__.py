"""The interfaces, the one step and the one sweep. Import public names from `torchsmc` itself."""
