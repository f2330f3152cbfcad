"""What the plots of a fit show. ``staqr.plots`` draws them."""
