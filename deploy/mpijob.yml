# An example for the Kubernetes MPI Operator. It has not been run.
#
# The image needs postclick with the `mpi` feature, Open MPI, and the SSH client and server that the operator starts
# workers with. The volume must be ReadWriteMany. A launcher that is restarted resumes from the last checkpoint.
apiVersion: kubeflow.org/v2beta1
kind: MPIJob
metadata:
  name: postclick
spec:
  slotsPerWorker: 1
  runPolicy:
    cleanPodPolicy: Running
    backoffLimit: 1000
  mpiReplicaSpecs:
    Launcher:
      replicas: 1
      restartPolicy: OnFailure
      template:
        spec:
          containers:
            - name: launcher
              image: postclick-mpi
              command: [mpirun, --allow-run-as-root, --bind-to, none, -n, "4", postclick, train, --workers, "4"]
              args: [--config, /shared/shop.toml, --checkpoint, /shared/checkpoints/shop, --set, train.threads=8]
              env: # Without these, mpirun waits many minutes for a host that is lost.
                - { name: OMPI_MCA_oob_tcp_keepalive_time, value: "5" }
                - { name: OMPI_MCA_oob_tcp_keepalive_intvl, value: "2" }
                - { name: OMPI_MCA_oob_tcp_keepalive_probes, value: "5" }
    Worker:
      replicas: 4
      restartPolicy: OnFailure
      template:
        spec:
          containers:
            - name: worker
              image: postclick-mpi
              resources:
                limits: { cpu: "8", memory: 16Gi }
              volumeMounts:
                - { name: shared, mountPath: /shared }
          volumes:
            - name: shared
              persistentVolumeClaim: { claimName: postclick }
