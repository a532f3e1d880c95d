# raysampler on AWS with Ray's cluster launcher. Run `ray up cluster.yaml` from this folder; see docs/deploy.md.
# Make the roles and the security group described there, and set the two values marked EDIT.
cluster_name: raysampler
auth_mode: token
max_workers: 20
upscaling_speed: 4.0
idle_timeout_minutes: 3

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  # On demand, since it holds the coordinator. No chain runs here.
  head:
    resources: {CPU: 0}
    node_config:
      InstanceType: m7a.xlarge
      ImageId: &image ami-00000000000000000  # EDIT: Ubuntu 24.04 for amd64 in your region
      # Without a group of yours, the launcher makes one that opens port 22 to everyone.
      SecurityGroupIds: &groups [sg-00000000000000000]  # EDIT
      IamInstanceProfile: {Name: raysampler-head}  # deploy/head-policy.json
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 60, VolumeType: gp3}
  # One instance type, so that a chain which moves keeps the same arithmetic, bit for bit.
  spot:
    min_workers: 0
    max_workers: 20
    resources: {CPU: 8, memory: 11000000000}
    node_config:
      InstanceType: c7a.2xlarge
      ImageId: *image
      SecurityGroupIds: *groups
      IamInstanceProfile: {Name: raysampler-worker}  # deploy/worker-policy.json: chains write their own draws
      InstanceMarketOptions: {MarketType: spot}
      BlockDeviceMappings: *disk

# The package is copied to every node and installed there. Not the whole checkout: the launcher reads every file
# of a mount to hash it, even those that rsync excludes, such as a virtual environment or a store.
file_mounts:
  ~/source/raysampler: raysampler
  ~/source/pyproject.toml: pyproject.toml
  ~/source/README.md: README.md
rsync_exclude: ["**/__pycache__"]

# The head's library versions, so that a worker which arrives days later installs the same ones.
cluster_synced_files: [~/raysampler-versions.txt]

setup_commands:
  - cloud-init status --wait || true
  - sudo apt-get update -q && sudo apt-get install -y -q python3-venv
  - python3 -m venv ~/venv
  - grep -q venv/bin ~/.bashrc || sed -i '1i export PATH=$HOME/venv/bin:$PATH' ~/.bashrc

head_setup_commands:
  - ~/venv/bin/pip install -q "$HOME/source[cluster]" boto3
  - ~/venv/bin/pip freeze --exclude raysampler > ~/raysampler-versions.txt

worker_setup_commands:
  - ~/venv/bin/pip install -q -c ~/raysampler-versions.txt "$HOME/source[cluster]"

head_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --head --port=6379 --num-cpus=0 --dashboard-host=127.0.0.1 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
