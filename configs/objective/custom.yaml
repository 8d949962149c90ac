# A class of your own: objective._target_=my_file.MyObjective +objective.argument=value
_target_: ???
