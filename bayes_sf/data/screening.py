"""The checks of the points that an analysis uses.

They come after the cuts, so that cutting the rows at fault cures a refusal. ``--accept`` turns each
of them off.
"""

from bayes_sf.data import magnitude, repeats
from bayes_sf.data.draft import Refusal
from bayes_sf.data.measurements import Measurements


def screened(data: Measurements, process: str) -> Measurements:
    """The data with each measurement once. Those that cannot be what they seem are refused.

    The values must be in the unit of the process.
    """
    if data.conflicts is not None and "kinematics" not in data.accepted:
        for conflict in data.conflicts.stack().dropna().head(1):
            raise Refusal([str(conflict)])
    if data.is_invented:
        return data
    if "size" not in data.accepted:
        magnitude.check(data, process)
    return data if "repeats" in data.accepted else repeats.counted_once(data)
