# One run as a KubeRay job; see docs/cluster.md. Set the image, the bucket, the service account and the volume claim.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: raysampler
spec:
  # A retry finds the store of the attempt before it, and resumes.
  entrypoint: >-
    bash -c "if raysampler status s3://YOUR-BUCKET/run.zarr;
    then raysampler resume s3://YOUR-BUCKET/run.zarr --address auto;
    else raysampler run /data/run.toml --store s3://YOUR-BUCKET/run.zarr --address auto; fi"
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 300
  rayClusterSpec:
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"
      template:
        spec:
          serviceAccountName: raysampler  # bound to a role that may use the bucket
          containers:
            - name: ray-head
              image: raysampler:latest
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
              volumeMounts:
                - {name: data, mountPath: /data, readOnly: true}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: raysampler-data}  # holds run.toml and its tables
    workerGroupSpecs:
      - groupName: chains
        replicas: 1
        minReplicas: 1
        maxReplicas: 20
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: ray-worker
                image: raysampler:latest
                resources:
                  requests: {cpu: "4", memory: 8Gi}
                  limits: {cpu: "4", memory: 8Gi}
