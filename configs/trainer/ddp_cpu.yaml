# Two processes on this machine.
defaults:
  - cpu

devices: 2
