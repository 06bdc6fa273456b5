"""`cloud` through CASA's two ways to add a single dish. It is run by a Python that has CASA.

Each result is written as NAME.image.fits and NAME.model.fits, for several depths and gains.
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
    "scales": [0, 5, 15, 45],
    "niter": 100000,
    "nmajor": 15,
}
THRESHOLDS = ("0.04mJy", "0.08mJy")  # 1 and 2σ of a band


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


for number, threshold in enumerate(THRESHOLDS):
    name = f"clean{number}"
    tclean(imagename=name, threshold=threshold, restoringbeam="common", **GRID)
    if not number:
        regrid_dish(f"{name}.image")
    feather(f"feather{number}", f"{name}.image", "dish")
    export(f"feather, {threshold}", f"feather{number}", f"{name}.model")
    for gain in (0.03, 0.2, 1.0):
        joint = f"joint{number}_{gain}"
        single = {"sdimage": "planes", "sdgain": gain, "dishdia": 100.0}
        sdintimaging(imagename=joint, threshold=threshold, **single, **GRID)
        cube = f"{joint}.joint.cube"
        export(f"sdintimaging, {threshold}, sdgain {gain}", f"{cube}.image", f"{cube}.model")
