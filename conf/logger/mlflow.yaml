name: mlflow
project: recon  # the experiment that runs are filed under
tracking_uri: null  # null is MLFLOW_TRACKING_URI, or else mlflow.db in the working directory
