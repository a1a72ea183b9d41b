# For the Dask Kubernetes operator. Set the image and the bucket, create the secret
# s3-credentials (AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY), then: kubectl apply -f daskjob.yaml
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: rvmd
spec:
  job:
    spec:
      # The operator frees the workers only when this pod has ended, which with OnFailure a job
      # that keeps failing never does. So the attempts are counted below.
      restartPolicy: Never
      containers:
        - name: job
          image: &image rvmd-dask:0.5.0
          envFrom: &credentials
            - secretRef:
                name: s3-credentials
          args:
            - sh
            - -c
            # The operator starts this pod without waiting for the scheduler.
            - >-
              until python -c 'import sys, distributed; distributed.Client(sys.argv[1]).close()'
              "$DASK_SCHEDULER_ADDRESS" 2> /dev/null; do echo "Waiting for the scheduler"; sleep 1; done;
              for attempt in 1 2 3; do
              rvmd decompose s3://my-bucket/snapshots.zarr --modes 10
              -o s3://my-bucket/modes.zarr
              --scratch s3://my-bucket/scratch
              --checkpoint s3://my-bucket/checkpoint
              --scheduler "$DASK_SCHEDULER_ADDRESS"
              && exit 0; done; exit 1
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          containers:
            - name: worker
              image: *image
              envFrom: *credentials
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 4GiB]
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: *image
              envFrom: *credentials
              args: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: rvmd
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
