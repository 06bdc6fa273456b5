<?xml version="1.0" encoding="UTF-8"?>
<casaxml xmlns="http://casa.nrao.edu/schema/psetTypes.html">
  <task type="function" name="muffin" category="imaging">
    <shortdescription>Wideband deconvolution by convex optimisation</shortdescription>
    <description>
      MUFFIN recovers the sky cube with positivity, wavelet sparsity in each band and DCT sparsity
      in each spectrum. It assumes no spectral shape, and finds the noise, the mask and its own
      weights. The task returns a dictionary with stop_reason, the weights, and the flux and the
      residual rms of each band. If it fails, the images stay as they were.
    </description>
    <input>
      <param type="any" name="imagename">
        <shortdescription>Start of the names of the images</shortdescription>
        <description>
          Without vis, NAME.residual and NAME.psf are read, with .sumwt, .pb, .mask and .model
          where they exist. NAME.model and NAME.residual are updated, and NAME.image is written.
          A second call goes on from the first.
        </description>
        <value type="string"/>
      </param>
      <param type="any" name="vis">
        <shortdescription>Measurement Sets, for major cycles ('' for one minor cycle on images)</shortdescription>
        <description>
          One name or a list. The run starts from NAME.model if that exists. Each selection may
          be a list with an item for each set.
        </description>
        <value type="string"/>
      </param>
      <param type="any" name="field" subparam="true">
        <shortdescription>Fields</shortdescription>
        <description>
          By number or name, such as '0', '2~4,3C286' or 'M51*'. All if ''.
        </description>
        <value type="string"/>
      </param>
      <param type="any" name="spw" subparam="true">
        <shortdescription>Spectral windows and channels</shortdescription>
        <description>
          Such as '0,2~3', '0:4~59' or '*:1.4~1.5GHz'. All if ''.
        </description>
        <value type="string"/>
      </param>
      <param type="any" name="uvrange" subparam="true">
        <shortdescription>Baseline lengths</shortdescription>
        <description>
          Such as 0.1~50klambda, &gt;100m or &lt;20km.
        </description>
        <value type="string"/>
      </param>
      <param type="string" name="datacolumn" subparam="true">
        <shortdescription>'data' or 'corrected'</shortdescription>
        <description>
          If '' or 'corrected', the corrected data where there are any.
        </description>
        <value type="string"/>
      </param>
      <param type="any" name="imsize" subparam="true">
        <shortdescription>Pixels on a side</shortdescription>
        <description>
          Pixels on a side, or the width and the height.
        </description>
        <value type="intVec"><value>512</value></value>
      </param>
      <param type="any" name="cell" subparam="true">
        <shortdescription>Pixel size, such as '3arcsec'</shortdescription>
        <description>
          A plain number is in arcseconds. If '', about a third of the finest fringe.
        </description>
        <value type="string"/>
      </param>
      <param type="int" name="nchan" subparam="true">
        <shortdescription>Bands of the cube</shortdescription>
        <description>
          They span the selected channels, and -1 gives 8 at most. Under a specmode for cubes
          they are the first so many channels, and -1 gives all.
        </description>
        <value type="int">-1</value>
      </param>
      <param type="string" name="weighting" subparam="true">
        <shortdescription>The visibilities' weights</shortdescription>
        <description>
          superuniform, radial and briggsabs go to tclean's major cycles.
        </description>
        <value type="string">briggs</value>
        <allowed kind="enum">
          <value>natural</value>
          <value>uniform</value>
          <value>briggs</value>
          <value>briggsbwtaper</value>
          <value>superuniform</value>
          <value>radial</value>
          <value>briggsabs</value>
        </allowed>
      </param>
      <param type="double" name="robust" subparam="true">
        <shortdescription>Briggs's robustness</shortdescription>
        <description>
          From -2 (uniform) to 2 (natural).
        </description>
        <value type="double">0.0</value>
      </param>
      <param type="int" name="nmajor" subparam="true">
        <shortdescription>The most major cycles</shortdescription>
        <description>
          0 makes only the dirty cube and the PSF, and -1 sets no limit.
        </description>
        <value type="int">10</value>
      </param>
      <param type="string" name="savemodel" subparam="true">
        <shortdescription>'modelcolumn' writes MODEL_DATA</shortdescription>
        <description>
          So does 'virtual'.
        </description>
        <value type="string">none</value>
        <allowed kind="enum">
          <value>none</value>
          <value>modelcolumn</value>
          <value>virtual</value>
        </allowed>
      </param>
      <param type="string" name="majorcycle" subparam="true">
        <shortdescription>Whose gridders: builtin or tclean</shortdescription>
        <description>
          'builtin' is ducc0's w-gridder with a PSF of twice the image's size; a call that it
          cannot serve goes to tclean. 'tclean' always runs tclean(niter=0).
        </description>
        <value type="string">builtin</value>
        <allowed kind="enum">
          <value>builtin</value>
          <value>tclean</value>
        </allowed>
      </param>
      <param type="double" name="cache" subparam="true">
        <shortdescription>Megabytes of visibilities in memory</shortdescription>
        <description>
          Megabytes of visibilities that each rank holds. The rest go to a temporary file.
        </description>
        <value type="double">1000.0</value>
      </param>
      <param type="string" name="gridder" subparam="true">
        <shortdescription>standard, wproject, widefield, mosaic, or another of tclean</shortdescription>
        <description>
          The builtin gridder serves those four, always with the exact w term.
        </description>
        <value type="string">standard</value>
      </param>
      <param type="int" name="wprojplanes" subparam="true">
        <shortdescription>Planes of tclean's w-projection</shortdescription>
        <value type="int">1</value>
      </param>
      <param type="any" name="phasecenter" subparam="true">
        <shortdescription>Centre of the image</shortdescription>
        <description>
          A field, or such as 'J2000 19h59m28.5 +40d44m01.5'. If '', the middle of the fields.
        </description>
        <value type="string"/>
      </param>
      <param type="double" name="pblimit" subparam="true">
        <shortdescription>Primary beam gain below which pixels are masked</shortdescription>
        <description>
          A negative one masks only the corrected images.
        </description>
        <value type="double">0.2</value>
      </param>
      <param type="any" name="start" subparam="true">
        <shortdescription>First channel of a line cube</shortdescription>
        <description>
          Such as 10, '1.42GHz' or '-50km/s'.
        </description>
        <value type="string"/>
      </param>
      <param type="any" name="width" subparam="true">
        <shortdescription>Channel width of a line cube</shortdescription>
        <description>
          Such as 2, '1MHz' or '5km/s'.
        </description>
        <value type="string"/>
      </param>
      <param type="string" name="deconvolver">
        <shortdescription>muffin, msmfs for comparison, or a name from tclean</shortdescription>
        <description>
          msmfs is multi-scale multi-frequency CLEAN on the same cube. Under tclean's names
          MUFFIN runs, and mtmfs also writes Taylor terms.
        </description>
        <value type="string">muffin</value>
        <allowed kind="enum">
          <value>muffin</value>
          <value>msmfs</value>
          <value>hogbom</value>
          <value>clark</value>
          <value>clarkstokes</value>
          <value>clark_exp</value>
          <value>clarkstokes_exp</value>
          <value>multiscale</value>
          <value>mtmfs</value>
          <value>mem</value>
          <value>asp</value>
        </allowed>
      </param>
      <param type="any" name="mu" subparam="true">
        <shortdescription>Spatial weight ('' tunes it)</shortdescription>
        <description>
          Weight of the spatial prior in the paper's cost. Tuned if ''.
        </description>
        <value type="string"/>
      </param>
      <param type="any" name="gamma" subparam="true">
        <shortdescription>Spectral weight ('' tunes it)</shortdescription>
        <description>
          Weight of the spectral prior in the paper's cost. Tuned if ''.
        </description>
        <value type="string"/>
      </param>
      <param type="bool" name="positivity" subparam="true">
        <shortdescription>Keep the model from going negative</shortdescription>
        <description>
          Keep the model from going negative. Never applied to a file's Stokes Q, U or V.
        </description>
        <value type="bool">True</value>
      </param>
      <param type="double" name="tol" subparam="true">
        <shortdescription>Relative change at which to stop</shortdescription>
        <description>
          Stop once the model moves by less than this part of its norm in 10 to 25 iterations,
          and the residual is as steady. 0 runs all of niter.
        </description>
        <value type="double">0.003</value>
      </param>
      <param type="any" name="noise" subparam="true">
        <shortdescription>Noise rms, such as '1mJy' ('' measures it)</shortdescription>
        <description>
          The rms of the noise, for all bands or for each. A plain number is in the dirty cube's
          unit. Measured if ''.
        </description>
        <value type="string"/>
      </param>
      <param type="string" name="noise_model" subparam="true">
        <shortdescription>auto, white or interferometer</shortdescription>
        <description>
          Whether the noise is independent between pixels, or correlated like the PSF.
        </description>
        <value type="string">auto</value>
        <allowed kind="enum">
          <value>auto</value>
          <value>white</value>
          <value>interferometer</value>
        </allowed>
      </param>
      <param type="any" name="bases" subparam="true">
        <shortdescription>Wavelet bases</shortdescription>
        <description>
          The spatial dictionary: any of db1 to db8, dirac (pixels) and iuwt.
        </description>
        <value type="stringVec"><value>db1</value><value>db2</value><value>db3</value><value>db4</value><value>db5</value><value>db6</value><value>db7</value><value>db8</value></value>
      </param>
      <param type="string" name="reweighting" subparam="true">
        <shortdescription>auto, none, paper or local</shortdescription>
        <description>
          Weights that ease the priors on bright emission: none, the paper's α and β, or local
          ones for each pixel and wavelet. 'auto' is local, or none when mu or gamma is given.
        </description>
        <value type="string">auto</value>
        <allowed kind="enum">
          <value>auto</value>
          <value>none</value>
          <value>paper</value>
          <value>local</value>
        </allowed>
      </param>
      <param type="string" name="tuning" subparam="true">
        <shortdescription>auto, paper or none</shortdescription>
        <description>
          How mu and gamma are found: by steps that size themselves, by the paper's plain
          gradient steps, or not at all, which keeps the starting values.
        </description>
        <value type="string">auto</value>
        <allowed kind="enum">
          <value>auto</value>
          <value>paper</value>
          <value>none</value>
        </allowed>
      </param>
      <param type="int" name="seed" subparam="true">
        <shortdescription>Seed of the tuning's probe</shortdescription>
        <description>
          Seed of the made-up noise in the survey, tuning and errors.
        </description>
        <value type="int">0</value>
      </param>
      <param type="any" name="scales" subparam="true">
        <shortdescription>Widths of the components in pixels</shortdescription>
        <description>
          The full widths of MS-MFS's components, in pixels.
        </description>
        <value type="intVec"><value>0</value><value>3</value><value>10</value><value>30</value></value>
      </param>
      <param type="int" name="nterms" subparam="true">
        <shortdescription>Taylor terms</shortdescription>
        <description>
          Those that msmfs fits, or that mtmfs writes.
        </description>
        <value type="int">3</value>
      </param>
      <param type="double" name="gain" subparam="true">
        <shortdescription>Loop gain</shortdescription>
        <description>
          MS-MFS's loop gain.
        </description>
        <value type="double">0.7</value>
      </param>
      <param type="double" name="fractional_threshold" subparam="true">
        <shortdescription>Stop at this part of the first peak</shortdescription>
        <description>
          MS-MFS stops at this part of the first peak.
        </description>
        <value type="double">0.001</value>
      </param>
      <param type="int" name="niter">
        <shortdescription>The most iterations of a minor cycle</shortdescription>
        <description>
          MUFFIN usually converges within 200. 0 only restores. In a call written for tclean any
          other number is passed over.
        </description>
        <value type="int">1000</value>
      </param>
      <param type="any" name="threshold">
        <shortdescription>Residual at which to stop, such as '1mJy'</shortdescription>
        <description>
          No cycle starts once the residual peaks below this. MS-MFS also stops there; MUFFIN,
          once started, runs until it converges. A plain number is in the dirty cube's unit.
        </description>
        <value type="double">0.0</value>
      </param>
      <param type="double" name="nsigma">
        <shortdescription>A threshold in units of the residual's rms</shortdescription>
        <description>
          0 is none.
        </description>
        <value type="double">0.0</value>
      </param>
      <param type="any" name="mask">
        <shortdescription>Images or regions; '' uses NAME.mask or finds the emission</shortdescription>
        <description>
          An image, a CRTF or DS9 file, a region such as 'circle[[40pix,50pix],10pix]', or a list
          of them. 'auto' finds the emission even if NAME.mask exists, and 'none' allows every
          pixel. Outside the mask the model stays as it is.
        </description>
        <value type="string"/>
      </param>
      <param type="any" name="startmodel">
        <shortdescription>A model to start from</shortdescription>
        <description>
          In flux per pixel, on the same grid, and not yet subtracted from NAME.residual. One
          plane, or a list of Taylor terms, serves all bands. NAME.model must not exist.
        </description>
        <value type="string"/>
      </param>
      <param type="bool" name="restoration">
        <shortdescription>Write NAME.image</shortdescription>
        <value type="bool">True</value>
      </param>
      <param type="any" name="restoringbeam" subparam="true">
        <shortdescription>'' for each band's own, 'common', or sizes</shortdescription>
        <description>
          Such as '6arcsec' or ['6arcsec', '4arcsec', '30deg'].
        </description>
        <value type="string"/>
      </param>
      <param type="bool" name="pbcor" subparam="true">
        <shortdescription>Write NAME.image.pbcor</shortdescription>
        <description>
          With NAME.pb, or on visibilities with the telescope's beam.
        </description>
        <value type="bool">False</value>
      </param>
      <param type="bool" name="parallel">
        <shortdescription>Share the bands among MPI ranks</shortdescription>
        <description>
          The task starts the ranks itself, on this machine; mpicasa is not needed.
        </description>
        <value type="bool">False</value>
      </param>
      <param type="int" name="ranks" subparam="true">
        <shortdescription>Number of ranks (0: one for each core)</shortdescription>
        <description>
          0 starts one for each core.
        </description>
        <value type="int">0</value>
      </param>
      <param type="int" name="threads">
        <shortdescription>Threads on each rank (0: share all cores)</shortdescription>
        <description>
          0 lets the ranks share the available cores.
        </description>
        <value type="int">0</value>
      </param>
      <param type="string" name="precision">
        <shortdescription>float32 or float64</shortdescription>
        <description>
          Precision of the arithmetic and of the results.
        </description>
        <value type="string">float32</value>
        <allowed kind="enum">
          <value>float32</value>
          <value>float64</value>
        </allowed>
      </param>
      <param type="string" name="components" subparam="true">
        <shortdescription>auto or none</shortdescription>
        <description>
          Fit compact sources, as points and Gaussians, beside the diffuse cube. 'none' is the
          paper's model, as is 'auto' without local reweighting.
        </description>
        <value type="string">auto</value>
        <allowed kind="enum">
          <value>auto</value>
          <value>none</value>
        </allowed>
      </param>
      <param type="string" name="specmode">
        <shortdescription>'' for a cube of bands, mfs for a continuum, cube for a line</shortdescription>
        <description>
          mfs, cont and mvc write one plane, or Taylor terms. cube, cubedata and cubesource lay
          out channels as tclean does. In a call written for tclean '' means mfs.
        </description>
        <value type="string"/>
      </param>
      <param type="any" name="reffreq">
        <shortdescription>Frequency of the Taylor terms</shortdescription>
        <description>
          If '', the middle of the bands.
        </description>
        <value type="string"/>
      </param>
      <param type="bool" name="selectdata" subparam="true">
        <shortdescription>As in tclean, the selections apply either way</shortdescription>
        <value type="bool">True</value>
      </param>
      <param type="any" name="timerange" subparam="true">
        <shortdescription>Times, such as '09:14:00~09:54:00'</shortdescription>
        <value type="string"/>
      </param>
      <param type="any" name="antenna" subparam="true">
        <shortdescription>Antennas or baselines, such as '!ea05'</shortdescription>
        <value type="string"/>
      </param>
      <param type="any" name="scan" subparam="true">
        <shortdescription>Scans, such as '3,5~9'</shortdescription>
        <value type="string"/>
      </param>
      <param type="any" name="observation" subparam="true">
        <shortdescription>Observations by number; for tclean's major cycles</shortdescription>
        <value type="string"/>
      </param>
      <param type="any" name="intent" subparam="true">
        <shortdescription>Purposes of the scans, such as '*TARGET*'</shortdescription>
        <value type="string"/>
      </param>
      <param type="string" name="stokes" subparam="true">
        <shortdescription>Some of IQUV</shortdescription>
        <description>
          Correlations such as 'RRLL', and 'pseudoI', go to tclean's major cycles.
        </description>
        <value type="string">I</value>
      </param>
      <param type="string" name="projection" subparam="true">
        <shortdescription>Any but SIN goes to tclean's major cycles</shortdescription>
        <value type="string">SIN</value>
      </param>
      <param type="string" name="outframe" subparam="true">
        <shortdescription>Frame of a line cube</shortdescription>
        <description>
          LSRK if ''. Any but LSRK, LSRD, BARY, GEO and TOPO goes to tclean's major cycles.
        </description>
        <value type="string"/>
      </param>
      <param type="string" name="veltype" subparam="true">
        <shortdescription>Any but radio goes to tclean's major cycles</shortdescription>
        <value type="string">radio</value>
      </param>
      <param type="any" name="restfreq" subparam="true">
        <shortdescription>Rest frequency of a line cube, such as '1420.406MHz'</shortdescription>
        <description>
          If not given, the data's own.
        </description>
        <value type="stringVec"/>
      </param>
      <param type="string" name="interpolation" subparam="true">
        <shortdescription>Between channels; for tclean's major cycles</shortdescription>
        <description>
          nearest if ''. The builtin gridder shares a channel among the bands that it overlaps.
        </description>
        <value type="string"/>
      </param>
      <param type="bool" name="perchanweightdensity" subparam="true">
        <shortdescription>False, for a line cube, goes to tclean's major cycles</shortdescription>
        <value type="bool">True</value>
      </param>
      <param type="any" name="uvtaper" subparam="true">
        <shortdescription>Weigh down long baselines</shortdescription>
        <description>
          Such as '10arcsec', '50klambda' or ['10arcsec', '5arcsec', '30deg'].
        </description>
        <value type="stringVec"/>
      </param>
      <param type="int" name="npixels" subparam="true">
        <shortdescription>Any but 0 goes to tclean's major cycles</shortdescription>
        <value type="int">0</value>
      </param>
      <param type="bool" name="mosweight" subparam="true">
        <shortdescription>False, for a mosaic, goes to tclean's major cycles</shortdescription>
        <value type="bool">True</value>
      </param>
      <param type="string" name="vptable" subparam="true">
        <shortdescription>A table of beams; it goes to tclean's major cycles</shortdescription>
        <value type="string"/>
      </param>
      <param type="bool" name="usepointing" subparam="true">
        <shortdescription>True goes to tclean's major cycles</shortdescription>
        <value type="bool">False</value>
      </param>
      <param type="string" name="normtype" subparam="true">
        <shortdescription>Only flatnoise is offered</shortdescription>
        <value type="string">flatnoise</value>
      </param>
      <param type="string" name="outlierfile" subparam="true">
        <shortdescription>A file of outlier fields, whose sources are subtracted</shortdescription>
        <value type="string"/>
      </param>
      <param type="bool" name="restart" subparam="true">
        <shortdescription>False starts afresh, and replaces NAME.model</shortdescription>
        <value type="bool">True</value>
      </param>
      <param type="int" name="facets" subparam="true">
        <shortdescription>Facets on a side; for tclean's major cycles</shortdescription>
        <value type="int">1</value>
      </param>
      <param type="any" name="psfphasecenter" subparam="true">
        <shortdescription>Where a mosaic's PSF is made; for tclean's major cycles</shortdescription>
        <value type="string"/>
      </param>
      <param type="bool" name="aterm" subparam="true">
        <shortdescription>Aperture term of A-projection; for tclean's major cycles</shortdescription>
        <value type="bool">True</value>
      </param>
      <param type="bool" name="psterm" subparam="true">
        <shortdescription>Spheroidal term of A-projection; for tclean's major cycles</shortdescription>
        <value type="bool">False</value>
      </param>
      <param type="bool" name="wbawp" subparam="true">
        <shortdescription>Wideband A-projection; for tclean's major cycles</shortdescription>
        <value type="bool">True</value>
      </param>
      <param type="bool" name="conjbeams" subparam="true">
        <shortdescription>Beams of the conjugate frequencies; for tclean's major cycles</shortdescription>
        <value type="bool">False</value>
      </param>
      <param type="string" name="cfcache" subparam="true">
        <shortdescription>Folder of convolution functions; for tclean's major cycles</shortdescription>
        <value type="string"/>
      </param>
      <param type="double" name="computepastep" subparam="true">
        <shortdescription>Degrees between new apertures; for tclean's major cycles</shortdescription>
        <value type="double">360.0</value>
      </param>
      <param type="double" name="rotatepastep" subparam="true">
        <shortdescription>Degrees between turned apertures; for tclean's major cycles</shortdescription>
        <value type="double">360.0</value>
      </param>
      <param type="any" name="pointingoffsetsigdev" subparam="true">
        <shortdescription>Tolerances of the pointing; for tclean's major cycles</shortdescription>
        <value type="stringVec"/>
      </param>
      <param type="any" name="smallscalebias" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="double">0.0</value>
      </param>
      <param type="any" name="fusedthreshold" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="double">0.0</value>
      </param>
      <param type="any" name="largestscale" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="int">-1</value>
      </param>
      <param type="any" name="cycleniter" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="int">-1</value>
      </param>
      <param type="any" name="cyclefactor" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="double">1.0</value>
      </param>
      <param type="any" name="minpsffraction" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="double">0.05</value>
      </param>
      <param type="any" name="maxpsffraction" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="double">0.8</value>
      </param>
      <param type="any" name="interactive" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="bool">False</value>
      </param>
      <param type="any" name="fullsummary" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="bool">False</value>
      </param>
      <param type="any" name="usemask" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="string">user</value>
      </param>
      <param type="any" name="pbmask" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="double">0.0</value>
      </param>
      <param type="any" name="sidelobethreshold" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="double">3.0</value>
      </param>
      <param type="any" name="noisethreshold" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="double">5.0</value>
      </param>
      <param type="any" name="lownoisethreshold" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="double">1.5</value>
      </param>
      <param type="any" name="negativethreshold" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="double">0.0</value>
      </param>
      <param type="any" name="smoothfactor" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="double">1.0</value>
      </param>
      <param type="any" name="minbeamfrac" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="double">0.3</value>
      </param>
      <param type="any" name="cutthreshold" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="double">0.01</value>
      </param>
      <param type="any" name="growiterations" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="int">75</value>
      </param>
      <param type="any" name="dogrowprune" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="bool">True</value>
      </param>
      <param type="any" name="minpercentchange" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="double">-1.0</value>
      </param>
      <param type="any" name="verbose" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="bool">False</value>
      </param>
      <param type="any" name="fastnoise" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="bool">True</value>
      </param>
      <param type="any" name="calcres" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="bool">True</value>
      </param>
      <param type="any" name="calcpsf" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="bool">True</value>
      </param>
      <param type="any" name="psfcutoff" subparam="true">
        <shortdescription>Steers only CLEAN; passed over</shortdescription>
        <value type="double">0.35</value>
      </param>
      <param type="bool" name="errors">
        <shortdescription>Also write the model's 1-sigma error, as imagename.error</shortdescription>
        <description>Also write imagename.error: the 1-sigma error of the model at the restoring beam. The run takes about three times as long.</description>
        <value type="bool">False</value>
      </param>
      <param type="string" name="regions">
        <shortdescription>CRTF or DS9 regions whose fluxes and indices are wanted</shortdescription>
        <description>CRTF or DS9 regions, whose fluxes and spectral indices go to imagename.regions.ecsv with their errors. It turns on errors.</description>
        <value type="string"/>
      </param>
      <param type="bool" name="outlier_rejection" subparam="true">
        <shortdescription>Give no weight to visibilities that the model misses by far</shortdescription>
        <value type="bool">True</value>
      </param>
      <param type="bool" name="outside_sources" subparam="true">
        <shortdescription>Find bright sources outside the image, and subtract them</shortdescription>
        <value type="bool">True</value>
      </param>
      <param type="bool" name="selfcal" subparam="true">
        <shortdescription>Solve for the antennas' gains between major cycles</shortdescription>
        <description>Solve for the antennas' gains between major cycles, and remove them. They go to imagename.gains.ecsv.</description>
        <value type="bool">False</value>
      </param>
      <param type="string" name="selfcal_interval" subparam="true">
        <shortdescription>The time for each gain, such as 30s, int or inf; blank to choose it</shortdescription>
        <value type="string"/>
      </param>
      <param type="string" name="save_corrected" subparam="true">
        <shortdescription>A new column for the self-calibrated visibilities</shortdescription>
        <value type="string"/>
      </param>
      <param type="bool" name="lines" subparam="true">
        <shortdescription>Part the lines from the continuum, and make moment maps</shortdescription>
        <description>Part the lines from the continuum. It also writes imagename.continuum, .line, .line.mask, .mom0, .mom1 and .mom2.</description>
        <value type="bool">False</value>
      </param>
      <param type="string" name="single_dish" subparam="true">
        <shortdescription>A single dish's map, which is deconvolved with the array's data</shortdescription>
        <value type="string"/>
      </param>
      <param type="double" name="single_dish_weight" subparam="true">
        <shortdescription>A factor on the weight that its noise gives it</shortdescription>
        <value type="double">1.0</value>
      </param>
      <constraints>
        <when param="vis">
          <notequals type="string" value="">
            <default param="field"><value type="string"/></default>
            <default param="spw"><value type="string"/></default>
            <default param="uvrange"><value type="string"/></default>
            <default param="datacolumn"><value type="string"/></default>
            <default param="imsize"><value type="intVec"><value>512</value></value></default>
            <default param="cell"><value type="string"/></default>
            <default param="nchan"><value type="int">-1</value></default>
            <default param="weighting"><value type="string">briggs</value></default>
            <default param="robust"><value type="double">0.0</value></default>
            <default param="nmajor"><value type="int">10</value></default>
            <default param="savemodel"><value type="string">none</value></default>
            <default param="gridder"><value type="string">standard</value></default>
            <default param="wprojplanes"><value type="int">1</value></default>
            <default param="phasecenter"><value type="string"/></default>
            <default param="pblimit"><value type="double">0.2</value></default>
            <default param="start"><value type="string"/></default>
            <default param="width"><value type="string"/></default>
            <default param="selectdata"><value type="bool">True</value></default>
            <default param="timerange"><value type="string"/></default>
            <default param="antenna"><value type="string"/></default>
            <default param="scan"><value type="string"/></default>
            <default param="observation"><value type="string"/></default>
            <default param="intent"><value type="string"/></default>
            <default param="stokes"><value type="string">I</value></default>
            <default param="projection"><value type="string">SIN</value></default>
            <default param="outframe"><value type="string"/></default>
            <default param="veltype"><value type="string">radio</value></default>
            <default param="restfreq"><value type="stringVec"/></default>
            <default param="interpolation"><value type="string"/></default>
            <default param="perchanweightdensity"><value type="bool">True</value></default>
            <default param="uvtaper"><value type="stringVec"/></default>
            <default param="npixels"><value type="int">0</value></default>
            <default param="mosweight"><value type="bool">True</value></default>
            <default param="vptable"><value type="string"/></default>
            <default param="usepointing"><value type="bool">False</value></default>
            <default param="normtype"><value type="string">flatnoise</value></default>
            <default param="outlierfile"><value type="string"/></default>
            <default param="restart"><value type="bool">True</value></default>
            <default param="majorcycle"><value type="string">builtin</value></default>
          </notequals>
        </when>
        <when param="majorcycle">
          <equals type="string" value="builtin">
            <default param="cache"><value type="double">1000.0</value></default>
            <default param="outlier_rejection"><value type="bool">True</value></default>
            <default param="outside_sources"><value type="bool">True</value></default>
            <default param="selfcal"><value type="bool">False</value></default>
            <default param="selfcal_interval"><value type="string"/></default>
            <default param="save_corrected"><value type="string"/></default>
            <default param="single_dish"><value type="string"/></default>
            <default param="single_dish_weight"><value type="double">1.0</value></default>
          </equals>
        </when>
        <when param="gridder">
          <notequals type="string" value="standard">
            <default param="facets"><value type="int">1</value></default>
            <default param="psfphasecenter"><value type="string"/></default>
            <default param="aterm"><value type="bool">True</value></default>
            <default param="psterm"><value type="bool">False</value></default>
            <default param="wbawp"><value type="bool">True</value></default>
            <default param="conjbeams"><value type="bool">False</value></default>
            <default param="cfcache"><value type="string"/></default>
            <default param="computepastep"><value type="double">360.0</value></default>
            <default param="rotatepastep"><value type="double">360.0</value></default>
            <default param="pointingoffsetsigdev"><value type="stringVec"/></default>
          </notequals>
        </when>
        <when param="deconvolver">
          <notequals type="string" value="msmfs">
            <default param="mu"><value type="string"/></default>
            <default param="gamma"><value type="string"/></default>
            <default param="positivity"><value type="bool">True</value></default>
            <default param="tol"><value type="double">0.003</value></default>
            <default param="noise"><value type="string"/></default>
            <default param="noise_model"><value type="string">auto</value></default>
            <default param="bases">
              <value type="stringVec"><value>db1</value><value>db2</value><value>db3</value><value>db4</value><value>db5</value><value>db6</value><value>db7</value><value>db8</value></value>
            </default>
            <default param="reweighting"><value type="string">auto</value></default>
            <default param="components"><value type="string">auto</value></default>
            <default param="tuning"><value type="string">auto</value></default>
            <default param="lines"><value type="bool">False</value></default>
            <default param="seed"><value type="int">0</value></default>
          </notequals>
          <equals type="string" value="mtmfs">
            <default param="nterms"><value type="int">3</value></default>
          </equals>
          <equals type="string" value="msmfs">
            <default param="scales">
              <value type="intVec"><value>0</value><value>3</value><value>10</value><value>30</value></value>
            </default>
            <default param="nterms"><value type="int">3</value></default>
            <default param="gain"><value type="double">0.7</value></default>
            <default param="fractional_threshold"><value type="double">0.001</value></default>
          </equals>
        </when>
        <when param="restoration">
          <equals type="bool" value="True">
            <default param="restoringbeam"><value type="string"/></default>
            <default param="pbcor"><value type="bool">False</value></default>
          </equals>
        </when>
        <when param="parallel">
          <equals type="bool" value="True">
            <default param="ranks"><value type="int">0</value></default>
          </equals>
        </when>
      </constraints>
    </input>
    <returns type="record"/>
    <example>
      One minor cycle on tclean's images:

        tclean(vis='obs.ms', imagename='cube', imsize=256, cell='3arcsec', specmode='cube',
               interpolation='nearest', niter=0)
        muffin(imagename='cube', restoringbeam='common')

      With major cycles:

        muffin(imagename='deep', vis='obs.ms', imsize=256, cell='3arcsec')

      A call written for tclean:

        muffin(vis='obs.ms', imagename='wide', imsize=256, cell='3arcsec', specmode='mfs',
               deconvolver='mtmfs', nterms=2, weighting='natural', niter=5000, pbcor=True)
    </example>
  </task>
</casaxml>
