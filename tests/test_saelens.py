"""SAELens itself trains, saves and evaluates the architecture. Run by `make test-saelens`."""

import pytest
import torch
from datasets import Dataset
from sae_lens import SAE, LanguageModelSAERunnerConfig, LanguageModelSAETrainingRunner, TrainingSAE
from sae_lens.config import LoggingConfig, SAETrainerConfig
from sae_lens.evals import get_eval_everything_config, run_evals
from sae_lens.load_model import HookedProxyLM
from sae_lens.synthetic import ActivationGenerator, FeatureDictionary, eval_sae_on_synthetic_data
from sae_lens.training.activation_scaler import ActivationScaler
from sae_lens.training.sae_trainer import SAETrainer
from tokenizers import Tokenizer, models
from transformers import GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast

import torch_iista
from torch_iista.lightning import learn_dictionary
from torch_iista.saelens import IISTASAE, IISTATrainingSAE, IISTATrainingSAEConfig

FEATURES, ATOMS, NONZEROS, BATCH = 24, 48, 3, 128


@pytest.fixture(scope="module")
def world():
    torch.manual_seed(0)
    atoms = FeatureDictionary(ATOMS, FEATURES, initializer=None)
    return atoms, ActivationGenerator(ATOMS, NONZEROS / ATOMS, std_firing_magnitudes=0.2)


def signals(world, count=BATCH):
    atoms, generator = world
    return atoms(generator.sample(count)).detach()


def untrained(**options):
    config = {"d_in": FEATURES, "d_sae": ATOMS, "nonzeros": NONZEROS} | options
    return IISTATrainingSAE(IISTATrainingSAEConfig(**config))


def trainer(sae, batches, steps, **options):
    options = {"lr": 0.02, "lr_end": 0.02, "n_batches_for_norm_estimate": 2} | options
    return SAETrainer(SAETrainerConfig(steps * BATCH, BATCH, **options), sae, iter(batches))


@pytest.fixture(scope="module")
def trained(world):
    batches = signals(world, 500 * BATCH).split(BATCH)
    return trainer(untrained(), batches, 500, lr_decay_steps=200, dead_feature_window=50).fit()


def test_its_trainer_finds_planted_atoms_by_its_own_evaluation(world, trained):
    result = eval_sae_on_synthetic_data(trained, *world, num_samples=4000)
    assert result.mcc > 0.9  # the mean cosine with the planted atoms
    assert result.explained_variance > 0.9
    assert result.sae_l0 == pytest.approx(NONZEROS, rel=0.05)
    assert result.dead_latents == 0


def test_a_coder_of_features_trains_wraps_and_loads_with_its_cut(world, tmp_path):
    batches = signals(world, 200 * BATCH).split(BATCH)
    sae = untrained(aim="features", depth=2)
    sae = trainer(sae, batches, 200, lr_decay_steps=100, dead_feature_window=50).fit()
    assert eval_sae_on_synthetic_data(sae, *world, num_samples=500).mcc > 0.85
    IISTASAE.from_coder(sae.coder).save_model(tmp_path)
    loaded, y = SAE.load_from_disk(tmp_path), signals(world)
    assert loaded.coder.aim == "features"
    torch.testing.assert_close(loaded.encode(y), sae.coder.encode(y))


def test_the_weights_that_saelens_reads_are_those_that_decode(world, trained):
    codes = trained.encode(signals(world))
    torch.testing.assert_close(trained.decode(codes), codes @ trained.W_dec + trained.b_dec)
    torch.testing.assert_close(trained.W_dec.norm(dim=1), torch.ones(ATOMS))


def test_saved_models_give_the_same_codes(world, trained, tmp_path):
    trained.save_model(tmp_path / "training")
    trained.save_inference_model(tmp_path / "inference")
    torch_iista.save(trained.coder, tmp_path / "coder.safetensors")
    y = signals(world)
    for loaded, kind in [
        (TrainingSAE.load_from_disk(tmp_path / "training"), IISTATrainingSAE),
        (SAE.load_from_disk(tmp_path / "inference", fold_W_dec_norm=True), IISTASAE),
        (torch_iista.load(tmp_path / "coder.safetensors").eval(), torch_iista.SparseAutoencoder),
    ]:
        assert type(loaded) is kind
        torch.testing.assert_close(loaded.encode(y), trained.encode(y))


def test_encoding_in_training_mode_leaves_the_thresholds_alone(world, trained):
    y = signals(world)
    before = trained.train().encode(y)
    trained.encode(100 * y)
    assert torch.equal(trained.encode(y), before)


@pytest.mark.parametrize("bias", [True, False])
def test_the_trainers_scaling_is_folded_into_the_coder(world, bias):
    batches = (1000 * signals(world, 10 * BATCH) + 50).split(BATCH)
    sae = untrained(normalize_activations="expected_average_only_in", apply_b_dec_to_input=bias)
    trainer(sae, batches, 5).fit()
    y = batches[-1]
    assert (sae(y) - y).square().sum() < 0.6 * (y - y.mean(0)).square().sum()
    before = sae(y)
    sae.fold_activation_norm_scaling_factor(4.0)
    torch.testing.assert_close(4 * sae(y / 4), before)
    assert bool(sae.b_dec.any()) == bias


def test_a_resumed_run_ends_where_an_unbroken_one_does(world, tmp_path):
    batches = signals(world, 8 * BATCH).split(BATCH)
    whole = trainer(untrained(), batches, 8, n_checkpoints=1, checkpoint_path=str(tmp_path)).fit()
    [checkpoint] = tmp_path.iterdir()
    resumed = trainer(untrained(), batches[int(checkpoint.name) // BATCH :], 8)
    resumed.load_trainer_state(checkpoint)
    resumed.sae.load_weights_from_checkpoint(checkpoint)
    torch.testing.assert_close(resumed.fit().state_dict(), whole.state_dict())


def test_a_dead_atom_is_restarted(world):
    batches = torch.nn.functional.pad(signals(world, 110 * BATCH), (0, 1)).split(BATCH)
    run = trainer(untrained(d_in=FEATURES + 1), batches[1:], 109, lr=1e-9, dead_feature_window=50)
    run.step(batches[0])
    with torch.no_grad():
        run.sae.coder.net.dictionary.weight[:, 0] = torch.eye(FEATURES + 1)[-1]  # meets no signal
    assert run.fit().encode(torch.cat(batches))[:, 0].any()


def test_a_learned_coder_can_be_wrapped_saved_and_hooked(world, tmp_path):
    y = signals(world, 1000).double() + 1e6
    coder = learn_dictionary(y, ATOMS, NONZEROS, steps=5, depth=2, per_signal=True)
    IISTASAE.from_coder(coder, hook_name="blocks.0.hook_resid_pre").save_model(tmp_path)
    sae, y = SAE.load_from_disk(tmp_path), y.reshape(10, 100, FEATURES)
    assert sae.cfg.metadata.hook_name == "blocks.0.hook_resid_pre"
    reconstruction, cache = sae.run_with_cache(y)
    torch.testing.assert_close(cache["hook_sae_acts_post"], coder.encode(y), atol=1e-4, rtol=0)
    torch.testing.assert_close(reconstruction, coder(y), atol=1e-4, rtol=0)
    ablated = sae.run_with_hooks(y, fwd_hooks=[("hook_sae_acts_post", lambda x, hook: 0 * x)])
    torch.testing.assert_close(ablated, coder.offset.expand_as(y), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("dtype", "autocast"), [("float32", True), ("bfloat16", False)])
def test_training_in_low_precision_reaches_the_set_point(world, dtype, autocast):
    y = signals(world, 60 * BATCH)
    sae = trainer(untrained(dtype=dtype), y.split(BATCH), 60, autocast=autocast).fit()
    assert sae.encode(y).count_nonzero() / len(y) == pytest.approx(NONZEROS, rel=0.1)
    assert (sae(y) - y).square().sum() < 0.3 * (y - y.mean(0)).square().sum()


def test_training_for_features_spends_little_more_than_the_cut_keeps(world):
    y, sae = signals(world, 40 * BATCH), untrained(aim="features", nonzeros=12, depth=2)
    objective, run = sae.objective, trainer(sae, y.split(BATCH), 40)
    objective.probation, objective.review_steps = 0.0, 1000
    objective.memory = {"kept": 3.0, "is_deep": False}
    objective._review = lambda *_: None
    run.step(y[:BATCH])
    assert 3 < objective.energy.sum() / BATCH < 3.6


def test_a_loud_first_batch_does_not_set_the_units(world):
    first, *others = signals(world, 60 * BATCH).split(BATCH)
    sae, y = trainer(untrained(), [1e4 * first, *others], 60).fit(), others[0]
    assert (sae(y) - y).square().sum() < 0.3 * (y - y.mean(0)).square().sum()


def test_a_code_too_large_for_half_precision_is_refused():
    sae = IISTASAE.from_coder(torch_iista.SparseAutoencoder(FEATURES, ATOMS, 1, per_signal=True))
    with pytest.raises(FloatingPointError, match="too large"):
        sae.half().encode(1e5 * sae.W_dec[:1].float())


def test_the_language_model_runner_and_its_evaluation(tmp_path):
    torch.manual_seed(0)
    words = Tokenizer(models.WordLevel({str(token): token for token in range(30)}, "0"))
    shape = GPT2Config(vocab_size=30, n_positions=16, n_embd=FEATURES, n_layer=2, n_head=2)
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=words, bos_token="0", pad_token="0")
    model = HookedProxyLM(GPT2LMHeadModel(shape).eval(), tokenizer)
    config = LanguageModelSAERunnerConfig(
        sae=IISTATrainingSAEConfig(d_in=FEATURES, d_sae=64, nonzeros=6),
        model_class_name="AutoModelForCausalLM",
        hook_name="transformer.h.0",
        context_size=16,
        training_tokens=60 * BATCH,
        train_batch_size_tokens=BATCH,
        lr=0.01,
        lr_decay_steps=30,
        logger=LoggingConfig(log_to_wandb=False),
        checkpoint_path=str(tmp_path / "checkpoints"),
        output_path=str(tmp_path / "output"),
    )
    texts = Dataset.from_dict({"tokens": torch.randint(1, 30, (2000, 16)).tolist()})
    runner = LanguageModelSAETrainingRunner(config, override_dataset=texts, override_model=model)
    runner.run()
    sae = SAE.load_from_disk(tmp_path / "output")
    everything = get_eval_everything_config(
        n_eval_reconstruction_batches=1, n_eval_sparsity_variance_batches=4
    )
    metrics, _ = run_evals(sae, runner.activations_store, model, ActivationScaler(), everything)
    assert metrics["sparsity"]["l0"] == pytest.approx(6, rel=0.1)
    assert metrics["reconstruction_quality"]["explained_variance"] > 0.8
    assert metrics["model_behavior_preservation"]["kl_div_score"] > 0.7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nonzeros": 0}, "nonzeros"),
        ({"nonzeros": ATOMS + 1}, "nonzeros"),
        ({"normalize_activations": "covariance_whitening"}, "whiten"),
    ],
)
def test_bad_settings_are_refused_before_training(options, message):
    with pytest.raises(ValueError, match=message):
        untrained(**options)


@pytest.mark.parametrize("normalisation", ["none", "layer_norm", "constant_norm_rescale"])
def test_calibration_sees_the_activations_as_the_encoder_does(world, normalisation):
    y = 50 * signals(world, 4 * BATCH) + 0.1 * torch.randn(4 * BATCH, FEATURES)
    sae = trainer(untrained(normalize_activations=normalisation), y.split(BATCH), 4).fit()
    sae.calibrate(y)
    assert sae.encode(y).count_nonzero() / len(y) == pytest.approx(NONZEROS, rel=0.02)


@pytest.mark.parametrize("per_signal", [False, True])
def test_fine_tuning_keeps_given_atoms_whose_units_look_untouched(world, per_signal, tmp_path):
    coder = torch_iista.SparseAutoencoder(FEATURES, ATOMS, NONZEROS, per_signal=per_signal)
    IISTASAE.from_coder(coder).save_model(tmp_path)
    sae = trainer(TrainingSAE.load_from_disk(tmp_path), [signals(world)], 1, lr=1e-9).fit()
    torch.testing.assert_close(sae.coder.atoms, coder.atoms)
