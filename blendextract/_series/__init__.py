"""`deblend_series`: many frames of one field, which share what does not change between them.

`passes` drives the work, and `tasks` holds what is done to each frame:

1. The first usable frame is fitted alone, which settles the list of sources.
2. The stars are found again in every frame (`alignment`, `blend_match`, `nods`), and each frame is
   fitted roughly (`frame_fits`).
3. `pooling` learns priors for the parameters from all the rough fits.
4. Each frame is extracted with those priors, and registered in wavelength (`flexure`).
5. `assembly` masks bad frames (`outliers`) and spikes (`hits`), and averages the spectra
   (`resampling`, `combining`). `mean_errors` gives the average's systematic errors.

May import ``_operations``, and everything that it may import.
"""
