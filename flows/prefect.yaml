# Deployments for a work pool named cpid, whose workers have this checkout and cpid installed.
# docs/scheduling.md has the steps.
name: cpid

pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $PWD }}"

deployments:
  - name: on-demand
    entrypoint: flows/reproduce_paper.py:reproduce_paper
    work_pool:
      name: cpid

  - name: nightly
    entrypoint: flows/nightly_study.py:nightly_study
    parameters:
      spec: sweeps/cost_prior.toml
      folder: results/nightly
    schedules:
      - cron: "0 2 * * *"
        timezone: UTC
    work_pool:
      name: cpid
