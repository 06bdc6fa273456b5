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
          One name or a list. Stokes I is imaged, starting from NAME.model if that exists.
        </description>
        <value type="string"/>
      </param>
      <param type="string" name="field" subparam="true">
        <shortdescription>Fields</shortdescription>
        <description>
          By number or name, such as '0' or '2~4,3C286'. All if ''.
        </description>
        <value type="string"/>
      </param>
      <param type="string" name="spw" subparam="true">
        <shortdescription>Spectral windows and channels</shortdescription>
        <description>
          Such as '0,2~3' or '0:4~59'. All if ''.
        </description>
        <value type="string"/>
      </param>
      <param type="string" name="uvrange" subparam="true">
        <shortdescription>Baseline lengths</shortdescription>
        <description>
          Baseline lengths, such as 0.1~50klambda, &gt;100m or &lt;20km.
        </description>
        <value type="string"/>
      </param>
      <param type="string" name="datacolumn" subparam="true">
        <shortdescription>'data' or 'corrected'</shortdescription>
        <description>
          If '', the corrected data where there are any.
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
          They span the selected channels. -1 gives 8, or as many as there are channels.
        </description>
        <value type="int">-1</value>
      </param>
      <param type="string" name="weighting" subparam="true">
        <shortdescription>natural, uniform or briggs</shortdescription>
        <description>
          The visibilities' weights.
        </description>
        <value type="string">briggs</value>
        <allowed kind="enum">
          <value>natural</value>
          <value>uniform</value>
          <value>briggs</value>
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
          The most major cycles. 0 makes only the dirty cube and the PSF.
        </description>
        <value type="int">10</value>
      </param>
      <param type="string" name="savemodel" subparam="true">
        <shortdescription>'modelcolumn' writes MODEL_DATA</shortdescription>
        <value type="string">none</value>
        <allowed kind="enum">
          <value>none</value>
          <value>modelcolumn</value>
        </allowed>
      </param>
      <param type="string" name="majorcycle" subparam="true">
        <shortdescription>Whose gridders: builtin or tclean</shortdescription>
        <description>
          'builtin' is ducc0's w-gridder with a PSF of twice the image's size. 'tclean' runs
          tclean(niter=0), which also gives the primary beam and mosaics.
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
        <shortdescription>tclean's gridder</shortdescription>
        <value type="string">standard</value>
      </param>
      <param type="int" name="wprojplanes" subparam="true">
        <shortdescription>Planes of w-projection</shortdescription>
        <value type="int">1</value>
      </param>
      <param type="any" name="phasecenter" subparam="true">
        <shortdescription>Centre of the image</shortdescription>
        <value type="string"/>
      </param>
      <param type="double" name="pblimit" subparam="true">
        <shortdescription>Primary beam gain below which pixels are masked</shortdescription>
        <value type="double">0.2</value>
      </param>
      <param type="any" name="start" subparam="true">
        <shortdescription>First band, as in tclean</shortdescription>
        <value type="string"/>
      </param>
      <param type="any" name="width" subparam="true">
        <shortdescription>Width of a band, as in tclean</shortdescription>
        <value type="string"/>
      </param>
      <param type="string" name="deconvolver">
        <shortdescription>muffin, or msmfs for comparison</shortdescription>
        <description>
          MUFFIN, or multi-scale multi-frequency CLEAN on the same cube.
        </description>
        <value type="string">muffin</value>
        <allowed kind="enum">
          <value>muffin</value>
          <value>msmfs</value>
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
          Seed of the random probe that tuning uses.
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
          The number of CLEAN's Taylor terms in frequency.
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
          MUFFIN usually converges within 200. 0 only restores.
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
          In flux per pixel, on the same grid, and not yet subtracted from NAME.residual.
          NAME.model must not exist.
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
        <shortdescription>Write NAME.image.pbcor, using NAME.pb</shortdescription>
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
          Fit unresolved sources, with free positions, beside the diffuse cube. 'none' is the
          paper's model, as is 'auto' without local reweighting.
        </description>
        <value type="string">auto</value>
        <allowed kind="enum">
          <value>auto</value>
          <value>none</value>
        </allowed>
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
            <default param="majorcycle"><value type="string">builtin</value></default>
          </notequals>
        </when>
        <when param="majorcycle">
          <equals type="string" value="builtin">
            <default param="cache"><value type="double">1000.0</value></default>
          </equals>
          <equals type="string" value="tclean">
            <default param="gridder"><value type="string">standard</value></default>
            <default param="wprojplanes"><value type="int">1</value></default>
            <default param="phasecenter"><value type="string"/></default>
            <default param="pblimit"><value type="double">0.2</value></default>
            <default param="start"><value type="string"/></default>
            <default param="width"><value type="string"/></default>
          </equals>
        </when>
        <when param="deconvolver">
          <equals type="string" value="muffin">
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
            <default param="seed"><value type="int">0</value></default>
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

        muffin(imagename='deep', vis='obs.ms', imsize=256, cell='3arcsec', majorcycle='tclean')
    </example>
  </task>
</casaxml>
