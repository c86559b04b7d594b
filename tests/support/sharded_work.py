"""Prints results as JSON, from as many devices and processes as it is started with."""

import json
import sys
import tempfile

import jax

import rrdph_jax as rr


def results():
    from tests.support.examples import SMALL_MODEL, SMALL_TRUTH, small_table

    datasets = [rr.read_observations(small_table(k, 50 + 10 * k), event="event") for k in range(3)]
    batch = rr.fit_many(SMALL_MODEL, datasets, init=SMALL_TRUTH, tol=0, max_iter=4)
    options = {"init": SMALL_TRUTH, "tol": 0, "max_iter": 4, "devices": jax.devices()}
    split = rr.Likelihood(SMALL_MODEL, datasets[2], devices=jax.devices())
    fit = rr.fit(SMALL_MODEL, datasets[2], **options)
    found = {
        "batch": batch.log_likelihood.tolist(),
        "split fit": fit.trace.tolist(),
        "split rows": split.pointwise(SMALL_TRUTH).tolist(),
    }
    if jax.process_index() == 0:
        # The other process takes no part in these.
        with tempfile.TemporaryDirectory() as folder:
            batch[0].save(f"{folder}/fit.json")
        found["errors"] = [x.summary().std_error.tolist() for x in (batch[0], fit)]
    return found


if __name__ == "__main__":
    if len(sys.argv) > 1:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(sys.argv[2]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    print(json.dumps({"devices": jax.device_count()} | results()))
