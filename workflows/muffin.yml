# Made by stimela_cabs.py, which is the file to change.
cabs:
  muffin-image:
    command: muffin image
    info: Image Measurement Sets, with major cycles.
    policies:
      prefix: --
    inputs:
      ms:
        dtype: List[MS]
        info: The Measurement Sets.
        writable: true
        required: true
        policies:
          positional: true
          repeat: list
      out:
        dtype: str
        required: true
        info: Start of the output files' names.
      imsize:
        dtype: Union[int, float, str]
        info: Pixels on a side, or the width and the height. If not given, it covers the primary beam
          up to 512, and grows to hold the bright sources.
      cell:
        dtype: Union[int, float, str]
        info: The pixel size, such as 0.2mas. If not given, at most a third of the beam and of the finest
          fringe.
      nchan:
        dtype: int
        info: Bands, each a group of channels. If not given, as many as the data fill up to 8, or all
          channels where the data are those of a line.
      weighting:
        dtype: str
        choices:
        - natural
        - uniform
        - briggs
        - briggsbwtaper
        info: The visibilities' weights. briggsbwtaper gives a line cube about its continuum's beam.
      robust:
        dtype: float
        info: Briggs's robustness, from -2 (uniform) to 2 (natural). 0 if not given.
      field:
        dtype: Union[int, float, str]
        info: Fields by number or name, such as 0, 2~4,3C286 or M51*. All if not given.
      spw:
        dtype: Union[int, float, str]
        info: Spectral windows and channels, such as 0,2~3, 0:4~59 or *:1.4~1.5GHz. All if not given.
      uvrange:
        dtype: Union[int, float, str]
        info: Baseline lengths, such as 0.1~50klambda, >100m or <20km.
      data-column:
        dtype: Union[int, float, str]
        info: If not given, CORRECTED_DATA where there is one, and otherwise DATA.
      nmajor:
        dtype: int
        info: The most major cycles. 0 makes only the dirty cube and the PSF.
      cache:
        dtype: float
        info: Megabytes of visibilities that each rank holds. The rest go to a temporary file.
      save-model:
        dtype: bool
        info: Write the model's visibilities to MODEL_DATA.
      timerange:
        dtype: Union[int, float, str]
        info: Times, such as 09:14:00~09:54:00 or >2024/03/01/22:30:00.
      scan:
        dtype: Union[int, float, str]
        info: Scans, such as 3,5~9.
      antenna:
        dtype: Union[int, float, str]
        info: Antennas or baselines, such as ea01,ea02, ea01&ea02 or !ea05.
      intent:
        dtype: Union[int, float, str]
        info: Purposes of the scans, such as *TARGET*.
      taper:
        dtype: Union[int, float, str]
        info: Weigh down long baselines, as by smoothing with 10arcsec or 10arcsec,5arcsec,30deg, or to
          half at 50klambda.
      phasecenter:
        dtype: Union[int, float, str]
        info: 'The image''s centre: a field, or such as ''J2000 19h59m28.5 +40d44m01.5''. If not given,
          the middle of the selected fields.'
      stokes:
        dtype: Union[int, float, str]
        info: The Stokes parameters to image.
      restfreq:
        dtype: Union[int, float, str]
        info: The rest frequency of a line cube. If not given, the data's own.
      outframe:
        dtype: str
        choices:
        - lsrk
        - lsrd
        - bary
        - geo
        - topo
        - LSRK
        - LSRD
        - BARY
        - GEO
        - TOPO
        info: The frame of a line cube's frequencies. LSRK if not given.
      start:
        dtype: Union[int, float, str]
        info: The first channel of a line cube, such as 10, 1.42GHz or -50km/s.
      width:
        dtype: Union[int, float, str]
        info: The channel width of a line cube, such as 2, 1MHz or 5km/s.
      no-outlier-rejection:
        dtype: bool
        info: 'Turns off: Give no weight to visibilities that the model misses by far more than their
          neighbours.'
      no-outside-sources:
        dtype: bool
        info: 'Turns off: Find bright sources outside the image, to the primary beam''s first sidelobe,
          and subtract them.'
      outside-at:
        dtype: Union[int, float, str]
        info: Also look for such sources near these places, such as 'J2000 19h59m28.5 +40d44m01.5'. Semicolons
          part several.
      selfcal:
        dtype: bool
        info: Solve for the antennas' gains between major cycles, and remove them.
      selfcal-interval:
        dtype: Union[int, float, str]
        info: The time for each gain, such as 30s or 5min; int for each integration, inf for all. If not
          given, the one whose gains predict the data best.
      save-corrected:
        dtype: Union[int, float, str]
        info: Write the self-calibrated visibilities to a new column of that name.
      overwrite:
        dtype: bool
        info: Replace output files, and a checkpoint, that exist.
      beam:
        dtype: Union[int, float, str]
        info: 'The restoring beam: fitted to each band, common to all, or given as 6arcsec or 6arcsec,4arcsec,30deg.'
      alpha:
        dtype: bool
        info: Also write maps of the spectral index and its error.
      report:
        dtype: bool
        info: Also write a page of figures, PREFIX.report.html.
      source-list:
        dtype: bool
        info: Also write the whole sky in WSClean's text format, as PREFIX.sources.txt.
      pb:
        dtype: Union[int, float, str]
        info: 'The primary beam, for PREFIX.image.pbcor.fits and the true spectra: the telescope''s, none,
          or a file. If not given, auto for a mosaic and otherwise none.'
      single-dish:
        dtype: Union[int, float, str]
        info: A single dish's map of the field, which is deconvolved with the array's data.
      single-dish-weight:
        dtype: float
        info: A factor on the weight that the single dish's noise gives it.
      mfs:
        dtype: bool
        info: Also write the continuum image, PREFIX.mfs.fits.
      save-mask:
        dtype: bool
        info: 'Also write PREFIX.mask.fits: where the model was allowed to have flux.'
      errors:
        dtype: bool
        info: Also write PREFIX.error.fits, the 1σ error of the model at the restoring beam. The run takes
          about three times as long.
      regions:
        dtype: Union[int, float, str]
        info: CRTF or DS9 regions, whose fluxes and spectral indices go to PREFIX.regions.ecsv with their
          errors. It turns on errors.
      deconvolver:
        dtype: str
        choices:
        - muffin
        - msmfs
        - radler
        info: MUFFIN, or for comparison MS-MFS or WSClean's multiscale CLEAN.
      mu:
        dtype: float
        info: Weight of the spatial prior in the paper's cost. Tuned if not given.
      gamma:
        dtype: float
        info: Weight of the spectral prior in the paper's cost. Tuned if not given.
      niter:
        dtype: int
        info: The most iterations of a minor cycle, not counting MUFFIN's survey. If not given, 1000,
          and for radler 100000.
      threshold:
        dtype: Union[int, float, str]
        info: 'CLEAN stops, and no cycle follows, once the residual peaks below this: in the mean of the
          bands for CLEAN, and in every band for MUFFIN. A plain number is in the dirty cube''s unit.'
      nsigma:
        dtype: float
        info: A threshold in units of that residual's robust rms.
      tol:
        dtype: float
        info: Stop once the model moves by less than this part of its norm in 10 to 25 iterations, and
          the residual is as steady. 0 runs all of niter.
      solver:
        dtype: str
        choices:
        - fast
        - paper
        info: '''paper'' is Algorithm 1: the same minimiser, far slower.'
      noise-model:
        dtype: str
        choices:
        - auto
        - white
        - interferometer
        info: Whether the noise is independent between pixels, or correlated like the PSF.
      noise:
        dtype: Union[int, float, str]
        info: The rms of the noise, for all bands or for each. A plain number is in the dirty cube's unit.
          Measured if not given.
      bases:
        dtype: Union[int, float, str]
        info: 'The spatial dictionary: any of db1 to db8, dirac (pixels) and iuwt.'
      mask:
        dtype: Union[int, float, str]
        info: 'Where the model may have flux: found from the data, everywhere, where an image is not 0,
          or within CRTF or DS9 regions, as a file or as text.'
      no-positivity:
        dtype: bool
        info: 'Turns off: Keep the model from going negative. Never applied to a file''s Stokes Q, U or
          V.'
      reweighting:
        dtype: str
        choices:
        - auto
        - none
        - paper
        - local
        info: 'Weights that ease the priors on bright emission: none, the paper''s α and β, or local ones
          for each pixel and wavelet. ''auto'' is local, or none when mu or gamma is given.'
      components:
        dtype: str
        choices:
        - auto
        - none
        info: Fit compact sources, as points and Gaussians, beside the diffuse cube. 'none' is the paper's
          model, as is 'auto' under the options that reproduce the paper.
      start-model:
        dtype: Union[int, float, str]
        info: A model in flux per pixel to start from. The result includes it.
      tuning:
        dtype: str
        choices:
        - auto
        - paper
        - none
        info: 'How mu and gamma are found: by steps that size themselves, by the paper''s plain gradient
          steps, or not at all, which keeps the starting values.'
      start-mu:
        dtype: float
        info: Where the tuning of mu starts. Scaled to the noise if not given.
      start-gamma:
        dtype: float
        info: Where the tuning of gamma starts. Scaled to the noise if not given.
      tuning-steps:
        dtype: Union[int, float, str]
        info: The gradient steps for mu and gamma under tuning 'paper'. If not given, those that first
          change each weight by a tenth.
      seed:
        dtype: int
        info: Seed of the made-up noise in the survey, tuning and errors.
      truth:
        dtype: Union[int, float, str]
        info: The true sky of a simulation. It only adds SNR and WMSE to the history.
      sigma:
        dtype: float
        info: The dual step of solver 'paper'. If not given, the paper's 10 when mu and gamma are, and
          otherwise scaled to the data.
      tau:
        dtype: float
        info: The primal step of solver 'paper'. 0.9 of its bound if not given.
      scales:
        dtype: Union[int, float, str]
        info: The full widths of MS-MFS's components, in pixels.
      nterms:
        dtype: int
        info: The number of CLEAN's Taylor terms in frequency.
      lines:
        dtype: bool
        info: Part the lines from the continuum, and write both with a mask and moment maps.
      gain:
        dtype: float
        info: MS-MFS's loop gain.
      fractional-threshold:
        dtype: float
        info: MS-MFS stops at this part of the first peak.
      threads:
        dtype: int
        info: Threads on each rank. If not given, the ranks share the available cores.
      ranks:
        dtype: int
        info: MPI ranks to start on this machine and share the bands among.
      checkpoint:
        dtype: Union[int, float, str]
        info: Where the state is saved on SIGTERM or Ctrl-C. The command's default is PREFIX.checkpoint.
      checkpoint-every:
        dtype: int
        info: Save the state also after every so many iterations.
      resume:
        dtype: bool
        info: Carry on from the checkpoint, with the same data and settings.
      precision:
        dtype: str
        choices:
        - float32
        - float64
        info: Precision of the arithmetic and of the results.
    outputs:
      image-file:
        dtype: File
        implicit: '{current.out}.image.fits'
      model-file:
        dtype: File
        implicit: '{current.out}.model.fits'
      residual-file:
        dtype: File
        implicit: '{current.out}.residual.fits'
      components-file:
        dtype: File
        implicit: '{current.out}.components.ecsv'
      summary-file:
        dtype: File
        implicit: '{current.out}.summary.json'
  muffin-deconvolve:
    command: muffin deconvolve
    info: Deconvolve a dirty cube.
    policies:
      prefix: --
    inputs:
      dirty:
        dtype: str
        info: The dirty cube, or a pattern of WSClean's files.
        required: true
        policies:
          positional: true
          repeat: list
      psf:
        dtype: str
        info: Its PSF, in the same way.
        required: true
        policies:
          positional: true
          repeat: list
      out:
        dtype: str
        required: true
        info: Start of the output files' names.
      overwrite:
        dtype: bool
        info: Replace output files, and a checkpoint, that exist.
      beam:
        dtype: Union[int, float, str]
        info: 'The restoring beam: fitted to each band, common to all, or given as 6arcsec or 6arcsec,4arcsec,30deg.'
      alpha:
        dtype: bool
        info: Also write maps of the spectral index and its error.
      report:
        dtype: bool
        info: Also write a page of figures, PREFIX.report.html.
      source-list:
        dtype: bool
        info: Also write the whole sky in WSClean's text format, as PREFIX.sources.txt.
      pb:
        dtype: Union[int, float, str]
        info: 'The primary beam, for PREFIX.image.pbcor.fits and the true spectra: the telescope''s, none,
          or a file. If not given, auto for a mosaic and otherwise none.'
      single-dish:
        dtype: Union[int, float, str]
        info: A single dish's map of the field, which is deconvolved with the array's data.
      single-dish-weight:
        dtype: float
        info: A factor on the weight that the single dish's noise gives it.
      mfs:
        dtype: bool
        info: Also write the continuum image, PREFIX.mfs.fits.
      save-mask:
        dtype: bool
        info: 'Also write PREFIX.mask.fits: where the model was allowed to have flux.'
      errors:
        dtype: bool
        info: Also write PREFIX.error.fits, the 1σ error of the model at the restoring beam. The run takes
          about three times as long.
      regions:
        dtype: Union[int, float, str]
        info: CRTF or DS9 regions, whose fluxes and spectral indices go to PREFIX.regions.ecsv with their
          errors. It turns on errors.
      deconvolver:
        dtype: str
        choices:
        - muffin
        - msmfs
        - radler
        info: MUFFIN, or for comparison MS-MFS or WSClean's multiscale CLEAN.
      mu:
        dtype: float
        info: Weight of the spatial prior in the paper's cost. Tuned if not given.
      gamma:
        dtype: float
        info: Weight of the spectral prior in the paper's cost. Tuned if not given.
      niter:
        dtype: int
        info: The most iterations of a minor cycle, not counting MUFFIN's survey. If not given, 1000,
          and for radler 100000.
      threshold:
        dtype: Union[int, float, str]
        info: 'CLEAN stops, and no cycle follows, once the residual peaks below this: in the mean of the
          bands for CLEAN, and in every band for MUFFIN. A plain number is in the dirty cube''s unit.'
      nsigma:
        dtype: float
        info: A threshold in units of that residual's robust rms.
      tol:
        dtype: float
        info: Stop once the model moves by less than this part of its norm in 10 to 25 iterations, and
          the residual is as steady. 0 runs all of niter.
      solver:
        dtype: str
        choices:
        - fast
        - paper
        info: '''paper'' is Algorithm 1: the same minimiser, far slower.'
      boundary:
        dtype: str
        choices:
        - linear
        - periodic
        info: How the PSF meets the image's edge. 'periodic' suits only simulations made that way.
      noise-model:
        dtype: str
        choices:
        - auto
        - white
        - interferometer
        info: Whether the noise is independent between pixels, or correlated like the PSF.
      noise:
        dtype: Union[int, float, str]
        info: The rms of the noise, for all bands or for each. A plain number is in the dirty cube's unit.
          Measured if not given.
      bases:
        dtype: Union[int, float, str]
        info: 'The spatial dictionary: any of db1 to db8, dirac (pixels) and iuwt.'
      mask:
        dtype: Union[int, float, str]
        info: 'Where the model may have flux: found from the data, everywhere, where an image is not 0,
          or within CRTF or DS9 regions, as a file or as text.'
      no-positivity:
        dtype: bool
        info: 'Turns off: Keep the model from going negative. Never applied to a file''s Stokes Q, U or
          V.'
      reweighting:
        dtype: str
        choices:
        - auto
        - none
        - paper
        - local
        info: 'Weights that ease the priors on bright emission: none, the paper''s α and β, or local ones
          for each pixel and wavelet. ''auto'' is local, or none when mu or gamma is given.'
      components:
        dtype: str
        choices:
        - auto
        - none
        info: Fit compact sources, as points and Gaussians, beside the diffuse cube. 'none' is the paper's
          model, as is 'auto' under the options that reproduce the paper.
      start-model:
        dtype: Union[int, float, str]
        info: A model in flux per pixel to start from. The result includes it.
      tuning:
        dtype: str
        choices:
        - auto
        - paper
        - none
        info: 'How mu and gamma are found: by steps that size themselves, by the paper''s plain gradient
          steps, or not at all, which keeps the starting values.'
      start-mu:
        dtype: float
        info: Where the tuning of mu starts. Scaled to the noise if not given.
      start-gamma:
        dtype: float
        info: Where the tuning of gamma starts. Scaled to the noise if not given.
      tuning-steps:
        dtype: Union[int, float, str]
        info: The gradient steps for mu and gamma under tuning 'paper'. If not given, those that first
          change each weight by a tenth.
      seed:
        dtype: int
        info: Seed of the made-up noise in the survey, tuning and errors.
      truth:
        dtype: Union[int, float, str]
        info: The true sky of a simulation. It only adds SNR and WMSE to the history.
      sigma:
        dtype: float
        info: The dual step of solver 'paper'. If not given, the paper's 10 when mu and gamma are, and
          otherwise scaled to the data.
      tau:
        dtype: float
        info: The primal step of solver 'paper'. 0.9 of its bound if not given.
      scales:
        dtype: Union[int, float, str]
        info: The full widths of MS-MFS's components, in pixels.
      nterms:
        dtype: int
        info: The number of CLEAN's Taylor terms in frequency.
      lines:
        dtype: bool
        info: Part the lines from the continuum, and write both with a mask and moment maps.
      gain:
        dtype: float
        info: MS-MFS's loop gain.
      fractional-threshold:
        dtype: float
        info: MS-MFS stops at this part of the first peak.
      threads:
        dtype: int
        info: Threads on each rank. If not given, the ranks share the available cores.
      ranks:
        dtype: int
        info: MPI ranks to start on this machine and share the bands among.
      checkpoint:
        dtype: Union[int, float, str]
        info: Where the state is saved on SIGTERM or Ctrl-C. The command's default is PREFIX.checkpoint.
      checkpoint-every:
        dtype: int
        info: Save the state also after every so many iterations.
      resume:
        dtype: bool
        info: Carry on from the checkpoint, with the same data and settings.
      precision:
        dtype: str
        choices:
        - float32
        - float64
        info: Precision of the arithmetic and of the results.
    outputs:
      image-file:
        dtype: File
        implicit: '{current.out}.image.fits'
      model-file:
        dtype: File
        implicit: '{current.out}.model.fits'
      residual-file:
        dtype: File
        implicit: '{current.out}.residual.fits'
      components-file:
        dtype: File
        implicit: '{current.out}.components.ecsv'
      summary-file:
        dtype: File
        implicit: '{current.out}.summary.json'
