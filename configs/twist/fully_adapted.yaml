# The next observation's density. Pair it with proposal=locally_optimal smc.ess_threshold=1.
_target_: torchsmc.twists.FullyAdaptedTwist
