"""Direct debiased machine learning: effects, balancing weights and density ratios in one call.

The public names are listed in `__init__.pyi`. Each loads on first use, so that importing the
package and starting the command line are instant.
"""

import lazy_loader

__version__ = "0.4.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
