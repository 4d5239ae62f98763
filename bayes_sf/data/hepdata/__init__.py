"""The reader of HEPData records.

`tables` parses the files into blocks, `variables` finds the reaction and the kinematics of a block,
and `record` chooses the blocks to fit and joins them in a draft.
"""
