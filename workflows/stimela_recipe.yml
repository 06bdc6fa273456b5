# stimela -b native run workflows/stimela_recipe.yml ms=obs.ms out=obs
_include:
  - (.)muffin.yml

spectral-index:
  info: Images a Measurement Set, and maps its spectral index with errors.
  inputs:
    ms: {dtype: MS, required: true}
  aliases:
    out: [image.out]
    imsize: [image.imsize]
    cell: [image.cell]
  steps:
    image:
      cab: muffin-image
      params:
        ms: ["=recipe.ms"]
        alpha: true
        errors: true
        report: true
        overwrite: true
