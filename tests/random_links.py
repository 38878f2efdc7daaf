"""Links drawn from the whole range that the PT-OFDM receiver claims to cover."""


def random_link(rng, samples):
    return {
        "osnr_db": 6,
        "length_km": rng.uniform(0, 3000),
        "pdl_db": rng.uniform(0, 10),
        "dgd_ps": rng.uniform(0, 40),
        "cfo_hz": rng.uniform(-3e9, 3e9),
        "receiver": {
            "iq_gain": rng.uniform(0.9, 1.1),
            "iq_phase_deg": rng.uniform(-5, 5),
            "inverted": bool(rng.integers(2)),
        },
        "scope": {
            "samples": samples,
            "sfo_ppm": rng.uniform(-100, 100),
            "skew_ps": rng.uniform(-5, 5, 4).tolist(),
        },
    }


def is_locked(result, link):
    cfo_hz = -link["cfo_hz"] if link["receiver"]["inverted"] else link["cfo_hz"]
    return (
        abs(result.figures["cfo_hz"] - cfo_hz) < 1e6
        and abs(result.figures["sfo_ppm"] - link["scope"]["sfo_ppm"]) < 2
        and result.schemes["silver"].count.ber < 0.1
    )
