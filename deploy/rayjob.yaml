# One run as a KubeRay job; see docs/deploy.md. Set the image, the bucket, the service accounts and the volume claim.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: raysampler
spec:
  # A retry finds the store of the attempt before it, and continues.
  entrypoint: raysampler run /data/run.toml --store s3://YOUR-BUCKET/run.zarr --continue --address auto
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 300
  rayClusterSpec:
    # Ray does not start without a token. KubeRay makes one, if it is told the Ray version of the image.
    rayVersion: "2.61.0"
    authOptions: {mode: token}
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"
      template:
        spec:
          serviceAccountName: raysampler-head  # may use the bucket; KubeRay lets it manage pods too
          containers:
            - name: ray-head
              image: YOUR-REGISTRY/raysampler:latest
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
            serviceAccountName: raysampler-worker  # may use the bucket too: chains write their own draws
            containers:
              - name: ray-worker
                image: YOUR-REGISTRY/raysampler:latest
                resources:
                  requests: {cpu: "4", memory: 8Gi}
                  limits: {cpu: "4", memory: 8Gi}
