"""The catalogue's larger published inventory problems."""

from lpmdp.papers import Reproduction, catalogue, variants


def reproduce() -> Reproduction:
    """Lead times 3 and 4, a shelf life of 4, and two perishable products."""
    perishable = [(1, 4, 2.47, variants.perishable(4, 20)), (2, 2, 4.503, variants.perishable_pair())]
    return Reproduction([catalogue.lost_sales((3, 4)), catalogue.perishable(perishable)], {})
