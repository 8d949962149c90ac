# The optimal twist of model=linear_gaussian or running_example. Pair it with proposal=tied.
_target_: torchsmc.twists.ExactTwist
