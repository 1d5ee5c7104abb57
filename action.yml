name: lred-scanner
description: Scan ONNX image classifiers for backdoors, and fail the job unless they pass.
inputs:
  models:
    description: Files, folders, globs or hf:// addresses, one on each line.
    required: true
  images:
    description: Clean images. Without them (here or in the config) the scan is weaker.
  config:
    description: A settings file, for every other option. The default is ./lred.toml or ./pyproject.toml.
  report-dir:
    description: Where lred.sarif, lred.json, lred.xml, lred.md and lred.html are written.
    default: lred-report
outputs:
  exit-code:
    description: 0 clean, 1 backdoor, 2 error, 3 inconclusive.
    value: ${{ steps.scan.outputs.exit-code }}
runs:
  using: composite
  steps:
    - id: python
      uses: actions/setup-python@v5
      with:
        python-version: "3.11"
        update-environment: false
    - shell: bash
      env:
        PYTHON: ${{ steps.python.outputs.python-path }}
      run: |
        "$PYTHON" -P -m venv "$RUNNER_TEMP/lred"
        "$RUNNER_TEMP/lred/bin/pip" install --quiet "$GITHUB_ACTION_PATH[hub]"
    - id: scan
      shell: bash
      # Inputs go through the environment. In the script's text, they would be code.
      env:
        MODELS: ${{ inputs.models }}
        IMAGES: ${{ inputs.images }}
        CONFIG: ${{ inputs.config }}
        REPORTS: ${{ inputs.report-dir }}
      run: |
        arguments=(${IMAGES:+"--images=$IMAGES"} ${CONFIG:+"--config=$CONFIG"})
        for suffix in sarif json xml md html; do arguments+=("--output=$REPORTS/lred.$suffix"); done
        arguments+=(--)
        while read -r model; do [ -z "$model" ] || arguments+=("$model"); done <<< "$MODELS"
        code=0
        "$RUNNER_TEMP/lred/bin/lred" scan "${arguments[@]}" || code=$?
        [ ! -f "$REPORTS/lred.md" ] || cat -- "$REPORTS/lred.md" >> "$GITHUB_STEP_SUMMARY"
        echo "exit-code=$code" >> "$GITHUB_OUTPUT"
        exit "$code"
