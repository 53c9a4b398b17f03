"""The parameters of a frame, and the steps that fit them. ``frame_fit`` states what is minimised.

=====================  ==============================================================
`scene`                the sources, in groups that share a drift and a width
`blocks`, `priors`     each kind of parameter, with its prior and its derivative
`layout`, `model`      the parameters as the rows of one array, and their values
`profiles`             from those values to each source's share of light in each pixel
`strip`                the pixels of one window
`passes`               fluxes and sky in every column, with the profiles held
`extraction`           what one such pass found, and the whole model of the pixels
`binned_strip`         a window's columns gathered into bins
`binned_fit`           fluxes and sky in those bins, with derivatives by the parameters
`optimiser`            Gauss-Newton steps on those bins, under the priors and `penalty`
`evidence`             the posterior, and the priors' most probable widths
`start`, `stages`      starting values, and which parameters are free when
`minima`               second starts, where a close pair may have a wrong minimum
`solution`             all that a finished fit holds
=====================  ==============================================================

May import ``base``, ``profile``, ``tracing``, ``columns`` and ``sky``.
"""
