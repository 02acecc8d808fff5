# Shared by both commands.
device: auto  # CUDA where there is one. Or cpu, cuda, cuda:1 ...

hydra:
  # Hydra writes no file of its own, so a failed run changes nothing in an earlier run's folder.
  output_subdir: null
  job_logging:
    root:
      handlers: [console]
    handlers:
      file:
        delay: true
  job:
    chdir: false
