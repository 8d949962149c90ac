# @package _global_
# The model of jsb_fivo, trained by the IWAE bound.
defaults: [jsb_fivo, _self_]

objective:
  bound: iwae
