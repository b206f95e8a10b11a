"""Each paper's closed forms, under the public names."""

from lpmdp.systems.backorder import closed_forms as backorder
from lpmdp.systems.fluid import closed_forms as fluid
from lpmdp.systems.lost_sales import closed_forms as lost_sales

__all__ = ["backorder", "fluid", "lost_sales"]
