"""Living in someone else's long-running server: threads, eventlet, memory and imports."""

import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from tests.conformance.cases import sample, without


def run(code):
    result = subprocess.run([sys.executable, "-c", code], cwd="/", capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_threads_share_one_driver(case, driver):
    def work(seed):
        chooser = random.Random(seed)
        data = sample(case.size - seed, seed)
        fragments = driver.encode(data)
        for _ in range(5):
            lost = sorted(chooser.sample(range(case.n), chooser.randint(1, case.m)))
            assert driver.decode(without(fragments, lost)) == data
            assert driver.reconstruct(without(fragments, lost), lost) == [
                fragments[index] for index in lost
            ]
        return fragments

    with ThreadPoolExecutor(8) as pool:
        stripes = list(pool.map(work, range(8)))
    assert stripes == [driver.encode(sample(case.size - seed, seed)) for seed in range(8)]


def test_green_threads_and_their_thread_pool_share_one_driver():
    """Swift imports the driver first and patches afterwards, so both orders are tried."""
    build = "import coopmsr; coopmsr.register(); from pyeclib.ec_iface import ECDriver\n"
    build += "driver = ECDriver(k=8, m=4, ec_type='coop_msr')\n"
    patch = "import eventlet; eventlet.monkey_patch(); from eventlet import tpool\n"
    work = """
import random
def work(seed):
    call = tpool.execute if seed % 2 else lambda function, *arguments: function(*arguments)
    chooser = random.Random(seed)
    data = chooser.randbytes(200_000 + seed)
    fragments = call(driver.encode, data)
    eventlet.sleep(0)
    survivors = chooser.sample(fragments, 8)
    decoded = call(driver.decode, survivors)
    eventlet.sleep(0)
    return decoded == data and call(driver.reconstruct, survivors, [3]) == [fragments[3]]
with eventlet.Timeout(120):
    print(sum(eventlet.GreenPool(20).imap(work, range(100))))
"""
    assert run(build + patch + work) == run(patch + build + work) == "100\n"


def test_100_000_instances_and_calls_leak_nothing():
    growth = run("""
import gc, sys
import coopmsr, psutil
from pyeclib.ec_iface import ECDriver, ECDriverError
coopmsr.register()

def use(rounds):
    for number in rounds:
        driver = ECDriver(k=2, m=2, ec_type="coop_msr")
        driver.get_segment_info(number + 1, 1 << 20)  # no cache may keep every length
        fragments = driver.encode(bytes(1500 + number % 1000))
        if number % 2:
            driver.decode(fragments[2:])
            driver.close()
        elif number % 10:
            driver.reconstruct(fragments[1:], [0])
        else:
            try:
                driver.decode([fragments[0], fragments[1][:-1]])
            except ECDriverError:
                pass
    gc.collect()
    return sys.getallocatedblocks(), psutil.Process().memory_info().rss

before, after = use(range(10_000)), use(range(10_000, 110_000))
print(after[0] - before[0], after[1] - before[1])
""")
    objects, resident_bytes = map(int, growth.split())
    assert objects < 1000
    assert resident_bytes < 32 * 40_000  # what one smallest malloc in each reconstruct would leak


def test_heavy_libraries_are_not_imported():
    modules = run("""
import sys, coopmsr
coopmsr.register()
from pyeclib.ec_iface import ECDriver
driver = ECDriver(k=8, m=4, ec_type="coop_msr")
driver.decode(driver.encode(bytes(1 << 20))[4:])
driver.ec_lib_reference.plan_reconstruction([0, 5], 1 << 20)
print(*sys.modules)
""").split()
    assert "coopmsr.driver" in modules
    assert not {"boto3", "botocore", "galois", "numpy", "dask", "pydantic"} & set(modules)


def test_the_class_works_with_stock_pyeclib():
    output = run("""
from pyeclib.ec_iface import ECDriver
driver = ECDriver(k=8, m=4, library_import_str="coopmsr.driver.CoopMSRDriver")
print(driver.decode(driver.encode(b"unregistered")[4:]))
""")
    assert output == "b'unregistered'\n"
