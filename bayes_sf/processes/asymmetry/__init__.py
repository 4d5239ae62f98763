"""Spin asymmetries, with g2 = WW, the neutron and the sum rules."""
