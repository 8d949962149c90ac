# A JSON file with the lists of MIDI notes of train, valid and test pieces.
_target_: torchsmc.training.datamodules.PianoRollData
path: null
download: false # true, with no path: fetch JSB Chorales, check it and cache it
window: null
batch_size: 16
bucket: true # batch pieces of like length, so that few steps are padding
