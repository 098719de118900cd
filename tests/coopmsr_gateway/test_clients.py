"""Real clients, set up as the manual says and no further."""

import hashlib
import os
import subprocess
from io import BytesIO

from coopmsr_cli._demo.programs import find_program
from tests.coopmsr_gateway.gateway import ACCESS, SECRET
from tests.coopmsr_s3.folders.test_folders import tree
from tests.coopmsr_s3.site import content

FILES = {"empty": 0, "a b+c&d=e?#%41": 1000, "dir/é": 70_000, "dir/deep/large": 11 << 20}


def make_folder(root):
    for name, size in FILES.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content(size))
    return root


def runner(program, tmp_path, *options, **environment):
    environment |= {"HOME": str(tmp_path), "PATH": os.defpath}

    def run(*arguments):
        command = [find_program(program), *options, *arguments]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


def test_boto3(either_gateway, site):
    s3, data = either_gateway.client(), content(17 << 20)
    s3.create_bucket(Bucket="photos")
    for body in (b"", b"small"):
        etag = s3.put_object(Bucket="photos", Key="small", Body=body)["ETag"]
        assert etag == f'"{hashlib.md5(body).hexdigest()}"'
    for algorithm in ("CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"):
        sent = s3.put_object(Bucket="photos", Key="sum", Body=b"abc", ChecksumAlgorithm=algorithm)
        got, name = s3.get_object(Bucket="photos", Key="sum"), f"Checksum{algorithm}"
        assert (got[name], got["Body"].read(), got.get("ContentEncoding")) == (
            sent[name],
            b"abc",
            None,
        )
    s3.upload_fileobj(BytesIO(data), "photos", "large", {"ContentType": "image/png"})
    s3.copy({"Bucket": "photos", "Key": "large"}, "bucket", "copy")
    s3.download_fileobj("bucket", "copy", buffer := BytesIO())
    assert buffer.getvalue() == site.get("photos/large") == data
    got = s3.get_object(Bucket="photos", Key="large")
    assert (got["ContentType"], got["ETag"][-3:], got["Body"].read()) == ("image/png", '-3"', data)


def test_rclone(either_gateway, site, tmp_path):
    certificate = either_gateway.certificate
    rclone = runner(
        "rclone",
        tmp_path,
        *(["--ca-cert", certificate] if certificate else []),
        RCLONE_CONFIG_COOP_TYPE="s3",
        RCLONE_CONFIG_COOP_PROVIDER="Other",
        RCLONE_CONFIG_COOP_ENDPOINT=either_gateway.endpoint,
        RCLONE_CONFIG_COOP_ACCESS_KEY_ID=ACCESS,
        RCLONE_CONFIG_COOP_SECRET_ACCESS_KEY=SECRET,
    )
    folder = make_folder(tmp_path / "in")
    rclone("sync", folder, "coop:files/in")
    os.utime(folder / "dir/é", (5, 5))  # rclone copies the object onto itself.
    (folder / "empty").rename(folder / "renamed")
    rclone("sync", folder, "coop:files/in")
    assert "could not be checked" not in rclone("check", folder, "coop:files/in")
    rclone("copy", "--s3-upload-cutoff=1M", folder / "dir/deep", "coop:files/in-parts")
    rclone("check", "--download", folder / "dir/deep", "coop:files/in-parts")
    site.store.get_folder("files/in", tmp_path / "out")
    assert tree(tmp_path / "out") == tree(folder)
    rclone("purge", "coop:files")
    assert site.listing() == ["bucket/"]
    assert " CopyObject 200 " in either_gateway.log and " 501 " not in either_gateway.log


def test_restic(either_gateway, site, tmp_path):
    certificate = either_gateway.certificate
    restic = runner(
        "restic",
        tmp_path,
        "--no-cache",
        *(["--cacert", certificate] if certificate else []),
        RESTIC_REPOSITORY=f"s3:{either_gateway.endpoint}/backups",
        RESTIC_PASSWORD="password",
        AWS_ACCESS_KEY_ID=ACCESS,
        AWS_SECRET_ACCESS_KEY=SECRET,
    )
    folder = make_folder(tmp_path / "in")
    restic("init")
    (folder / "old").write_bytes(content(2 << 20))
    restic("backup", folder)
    (folder / "old").unlink()
    restic("backup", folder)
    restic("forget", "--keep-last=1")
    restic("prune")
    site.empty(0, 2)
    restic("restore", f"latest:{folder}", "--target", tmp_path / "out")
    assert tree(tmp_path / "out") == tree(folder)
    assert site.store.repair().health == "healthy"
    site.empty(1, 3)  # The check now depends on what was rebuilt.
    assert "no errors were found" in restic("check", "--read-data")
