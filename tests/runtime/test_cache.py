"""A damaged compilation cache heals."""


def test_a_cut_off_entry_of_the_compilation_cache_heals(spawn, tmp_path):
    def run():
        script = "import jax, jaxprop; jaxprop.positron_flux; print(jax.jit(jax.numpy.sin)(0.0))"
        settings = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        process = spawn("-c", script, JAX_COMPILATION_CACHE_DIR=str(tmp_path), **settings)
        return process.communicate()[0]

    assert run() == "0.0\n"
    (entry,) = tmp_path.glob("jit_sin-*-cache")
    whole = entry.read_bytes()
    entry.write_bytes(whole[: len(whole) // 2])
    assert run() == "0.0\n"
    assert len(entry.read_bytes()) > 0.9 * len(whole)
