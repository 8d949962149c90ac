# A class of your own: model._target_=my_file.MyModel +model.argument=value
_target_: ???
