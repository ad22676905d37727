import json
import random
import time
from contextlib import suppress

import json5
import pytest

from botsvc.domain.errors import Refusal
from botsvc.parsing.alerts.alert import MAX_BYTES, read_alert, without_secrets
from botsvc.parsing.alerts.lenient_json import to_strict_json

KEYS = ["action", "$a_1", "größe", "null", '"two words"', "'it\\'s'", "\\u0061b", "1", "a-b", "NaN", "मात्रा"]
VALUES = [
    *("0", "-1.50", "+2", ".5", "5.", "1e-5", "0x1F", "-Infinity", "NaN", "01", "1,000", "1 2", "--1", "buy", "5x"),
    *("true", "null", "True", '"a\nb"', "'say \"hi\"'", '"\\x41\\u20b9\\v\\0\\q\\/"', '"a\\\nb"', '"\\1"', '"\\u12"'),
    *('"// no comment"', "'open", "[]", "[,]", "[1,]", "[1,,]", "{}", "{,}", "{a:{b:[1,'2',],},}"),
]
GAPS = ["", "", "", "", " ", "\n", "\u00a0", "/* ' */", "// }\n", "/", "/*"]
FILLERS = ["1,", "[[[[[1]]]]],", "“a”:1,", "/*", "'", "\\", " ", "9", "a", "\n", "{{", "key", "e=a ", "a=", "é"]


def reading(read, text):
    with suppress(ValueError):
        return read(text)


def ours(text):
    return json.loads(to_strict_json(text), object_pairs_hook=tuple)


def reference(text):
    numbers = {"parse_float": str, "parse_constant": str, "parse_int": lambda digits, base=10: digits}
    return json5.loads(text, strict=False, object_pairs_hook=tuple, **numbers)


def test_reads_and_refuses_what_the_json5_package_does():
    rng, read = random.Random(5), 0
    for _ in range(600):
        tokens = ["{"]
        for _ in range(rng.randint(1, 2)):
            tokens += [rng.choice(KEYS), ":", rng.choice(VALUES), rng.choice([",", ",", ",", ""])]
        text = "".join(token + rng.choice(GAPS[: rng.choice([9, 9, 9, 9, 11])]) for token in [*tokens, "}"])
        expected = reading(reference, text)
        assert reading(ours, text) == expected, text
        read += expected is not None
    assert 100 < read < 500


@pytest.mark.parametrize(("size", "seconds"), [(4096, 0.1), (MAX_BYTES, 0.25)])
@pytest.mark.parametrize("start", ["", "{a:", "[", '{"note":"', "buy BTCUSDT "])
def test_no_broken_alert_holds_the_event_loop(start, size, seconds):
    for filler in FILLERS:
        body = (start + filler * size).encode()[:size]
        started = time.thread_time()
        with suppress(Refusal):
            read_alert(body)
        without_secrets(body)
        # Processor time, which a busy machine does not stretch.
        assert time.thread_time() - started < seconds, filler
