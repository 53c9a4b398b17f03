"""Pictures of results. Only these modules import matplotlib."""
