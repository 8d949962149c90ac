# @package _global_
# A model of your own:
#   model._target_=my_file.MyModel '+priors.phi={family:Uniform,low:-1,high:1}'
priors: {}
