# What every command shares.
output_dir: null # by default a new folder under outputs/

mlflow:
  enabled: true
  tracking_uri: null # by default MLFLOW_TRACKING_URI, or else mlflow.db in the current folder
  experiment: torchtmle
  run_name: null
  log_subject_data: false # also log result.zip and nuisances.zip

hydra:
  help:
    template: |
      Set any key as key=value and any group as group=option. -m sweeps over values: key=a,b.

      == Groups ==
      $APP_CONFIG_GROUPS
      == Keys ==
      $CONFIG
      docs/reference.md describes every key. --hydra-help lists Hydra's own flags.
