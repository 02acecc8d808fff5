defaults:
  - data: romano
  - net: default
  - model: default
  - trainer: default
  - _self_
  - override hydra/job_logging: stdout

split:  # Training takes the rest, and its validation rows come out of that.
  calibration: 0.24
  test: 0.2
  time: null  # A column to order the rows by, or true for the order they are in. null: at random.
  by: null  # A column of subjects, such as patients, whose rows must stay in one part.
  group_duplicates: null  # true: the copies of a row stay in one part. null: warn of copies.
  online_step: 0.01  # Of the online calibrator, which a split in time order also reports.
  online_finite: false  # true: its sets stay finite, however far the data drift.

baselines: [cqr]  # Any of split, cqr, dcp_qr, dcp_qr_star, cd_split, hpd_split.
seed: 0
device: auto  # CUDA where there is one. Or cpu, cuda, cuda:1, mps.
output_dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}

hydra:
  # Hydra writes no file of its own, so a failed run changes nothing in an earlier run's folder.
  output_subdir: null
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
  callbacks:
    summary:
      _target_: torchcdp.cli.sweep.Summary
  help:
    template: |
      Train a network, calibrate it, and compare its sets with baselines on test rows:

        torchcdp-train data=table data.path=sales.csv data.target=price output_dir=out

      Choices: data=romano|izbicki|table|custom, net=default|mlp|cnn|pretrained,
      model=default|cross, trainer=default|quick|thorough.
      Add data=table to --help to see its settings. Sweep with -m model.k=1,2,4.

      Settings, each changed with key=value:

      $CONFIG
