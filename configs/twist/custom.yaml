# A class of your own: twist._target_=my_file.MyTwist +twist.argument=value
_target_: ???
