# @package _global_
# The default job is what the groups give by themselves.
