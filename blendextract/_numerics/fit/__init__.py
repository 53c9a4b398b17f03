"""The parameters of a frame, and the steps that fit them. ``frame_fit`` states what is minimised.

=====================  ==============================================================
`scene`                the sources, in groups that share a drift and a width
`blocks`, `priors`     each kind of parameter, with its prior and its derivative
`model`                the values of all parameters
`profiles`             from those values to each source's share of light in each pixel
`strip`                the pixels of one window, and `spill`, other windows' light there
`extraction`           fluxes and sky in every column, with the profiles held
`binned_fit`           the same on bins of columns, with derivatives by the parameters
`optimiser`            Gauss-Newton steps on those bins, under the priors and `penalty`
`start`, `stages`      starting values, and which parameters are free when
`solution`             all that a finished fit holds
=====================  ==============================================================

May import ``base``, ``profile``, ``tracing``, ``columns`` and ``sky``.
"""
