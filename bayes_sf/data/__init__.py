"""From data files to `Measurements`: points with their kinematics, values and errors.

`reading` leads through the steps. `input_file` opens an input and recognizes its format. The reader
of that format (`plain`, `hepdata`, `xfitter` or `nnpdf`) fills in a `Draft`. `validation` checks
the draft and turns it into `Measurements`, and `combine` joins those of several inputs. Nothing in
a data file is ever executed.
"""
