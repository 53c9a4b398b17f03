"""Results, and the spectra and band fluxes that come from them."""
