from gpmotion.compiled import compiled


def test_a_loop_that_cannot_be_cached_still_compiles():
    names = {}
    exec("def double(x): return 2 * x", names)  # like a read-only install, it has no place for a cache
    assert compiled()(names["double"])(21) == 42
