"""`cloud` through CASA's two ways to add a single dish. It is run by a Python that has CASA.

Each result is written as NAME.image.fits and NAME.model.fits, for several scales and gains.
"""

import numpy as np
from casatasks import exportfits, feather, importfits, imregrid, sdintimaging, tclean
from casatools import image

GRID = {
    "vis": "cloud.ms",
    "datacolumn": "data",
    "imsize": 256,
    "cell": "1.2arcsec",
    "specmode": "cube",
    "nchan": 2,
    "start": 0,
    "width": 2,
    "interpolation": "nearest",
    "weighting": "briggs",
    "robust": 0.5,
    "pblimit": -0.01,
    "deconvolver": "multiscale",
    "threshold": "0.04mJy",  # 1σ of a band
    "niter": 100000,
    "nmajor": 15,
}
SCALES = [0, 5, 15, 45]  # without the dish tclean diverges under the last


def export(name: str, restored: str, model: str) -> None:
    exportfits(restored, f"{name}.image.fits")
    exportfits(model, f"{name}.model.fits")


def regrid_dish(template: str) -> None:
    """As `dish` with one beam, which feather wants, and as `planes` with one for each plane."""
    importfits("cloud.dish.fits", "raw")
    imregrid("raw", template, "regridded", axes=[0, 1], interpolation="cubic")
    tool = image()
    tool.open("regridded")
    pixels, beam = np.squeeze(tool.getchunk()), tool.restoringbeam()
    tool.close()
    tool.open(template)
    coordinates = tool.coordsys().torecord()
    tool.close()
    for name, plane in {"dish": -1, "planes": 0}.items():
        tool.fromarray(name, np.nan_to_num(pixels)[:, :, None], coordinates)
        tool.setbrightnessunit("Jy/beam")
        tool.setrestoringbeam(beam=beam, channel=plane, polarization=plane)
        tool.close()


for count in (2, 3):
    name = f"clean{count}"
    tclean(imagename=name, scales=SCALES[:count], cyclefactor=2, restoringbeam="common", **GRID)
    if count == 2:
        regrid_dish(f"{name}.image")
    feather(f"feather{count}", f"{name}.image", "dish")
    export(f"feather, {count} scales", f"feather{count}", f"{name}.model")
for gain in (1, 4, 16, 64):
    single = {"sdimage": "planes", "sdgain": float(gain), "dishdia": 100.0}
    sdintimaging(imagename=f"joint{gain}", scales=SCALES, **single, **GRID)
    cube = f"joint{gain}.joint.cube"
    export(f"sdintimaging, sdgain {gain}", f"{cube}.image", f"{cube}.model")
