# A class of your own: proposal._target_=my_file.MyProposal +proposal.argument=value
_target_: ???
