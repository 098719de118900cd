"""A pyeclib driver: `ECDriver(k=8, m=4, library_import_str="coopmsr.driver.CoopMSRDriver")`."""

from coopmsr.driver._driver import CoopMSRDriver
from coopmsr.driver._ranged import ReconstructionPlan

__all__ = ["CoopMSRDriver", "ReconstructionPlan"]
