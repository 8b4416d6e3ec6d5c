"""`torch-iista train`."""

import argparse

from torch_iista.cli.run_options import notify, required_out, resume_command, run_parser, split
from torch_iista.jobs import job
from torch_iista.jobs.folder import RunFolder
from torch_iista.jobs.inputs import files_of, inputs_of
from torch_iista.jobs.options import Options, Source
from torch_iista.lightning.trainer import quiet


def main(arguments: list[str]) -> None:
    run, flags = split(run_parser("train"), arguments)
    saved = RunFolder(run.out).config if run.out and run.resume else None
    earlier = [Source.of_file(saved)] if saved and saved.exists() else []
    options = Options.parse([*earlier, *map(Source.of_file, run.config)], flags)
    if run.print_config:
        print(options.text(), end="")
        return
    folder = RunFolder(required_out(run))
    if earlier:
        options.require_same(Options.parse(earlier))
    with quiet(), job.naming_misconfiguration():
        _train(options, folder, run)


def _train(options: Options, folder: RunFolder, run: argparse.Namespace) -> None:
    task, given = options.task(options.data()), options.trainer()
    steps, epochs = given["max_steps"] or 0, given["max_epochs"] or 0
    if 0 < steps < epochs * task.data.steps_per_epoch / given["accumulate_grad_batches"]:
        notify(f"trainer.max_steps ends this run at step {steps:,}, before trainer.max_epochs.")
    trainer = job.make_trainer(given, task, folder)
    if trainer.is_global_zero:
        inputs = inputs_of(options, task)
        if run.resume and folder.checkpoint.exists():
            folder.require_inputs(inputs)
        folder.start(
            options.text(), resume=run.resume, overwrite=run.overwrite, needed=files_of(options)
        )
        if not folder.checkpoint.exists():  # then it starts afresh
            folder.inputs.unlink(missing_ok=True)
        folder.note_inputs(inputs)
        if run.resume and not folder.checkpoint.exists():
            notify(f"{folder.path} has no checkpoint, so training starts from step 0.")
    advice = f"To go on from the last checkpoint: {resume_command(str(folder.path))}"
    try:
        job.run(trainer, task, folder, run.resume)
    except (KeyboardInterrupt, SystemExit):  # Lightning turns Ctrl-C and SIGTERM into an exit
        raise KeyboardInterrupt(advice) from None
    except OSError as error:
        error.add_note(advice)
        raise
