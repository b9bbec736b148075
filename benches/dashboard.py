"""Asks a real Prometheus, which scrapes a live trainer and server, every query of the dashboard and of the alerts.

`scripts/check-deploy` runs this. It fails if a panel would be empty.
"""

import json
import sys
import tempfile
import time
import urllib.parse
from pathlib import Path

from harness import ROOT, command, config, free_port, kafka, logs, minio, overrides, postclick
from servers import ask, running, server


def problems(prometheus: str) -> list[str]:
    dashboard = json.loads((ROOT / "deploy/dashboard.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel.get("targets", [])]
    found = []
    for query in queries:
        filled = query.replace("$instance", ".+").replace("$__rate_interval", "1m")
        series = json.loads(ask(f"{prometheus}/api/v1/query?{urllib.parse.urlencode({'query': filled})}"))["data"][
            "result"
        ]
        if all(one["value"][1] == "NaN" for one in series):
            found.append(f"no data: {query}")
    rules = [
        rule for group in json.loads(ask(f"{prometheus}/api/v1/rules"))["data"]["groups"] for rule in group["rules"]
    ]
    print(f"asked {len(queries)} queries and {len(rules)} alerts")
    return found + [f"{rule['name']} is {rule['health']}" for rule in rules if rule["health"] != "ok"]


def main(shop: Path) -> None:
    postclick("simulate", "--output", shop, "--exposures", 400_000)
    trainer, prometheus = (f"127.0.0.1:{free_port()}" for _ in range(2))
    with kafka(shop) as broker, minio(shop) as bucket, server(f"{bucket}/shop") as (url, _):
        broker.create_topics(shop)
        scrape = {"job_name": "postclick", "static_configs": [{"targets": [trainer, url.removeprefix("http://")]}]}
        every = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        settings = {"global": every, "rule_files": [f"{ROOT}/deploy/alerts.yml"], "scrape_configs": [scrape]}
        (shop / "prometheus.yml").write_text(json.dumps(settings))
        flags = [
            f"--config.file={shop}/prometheus.yml",
            f"--storage.tsdb.path={shop}/tsdb",
            f"--web.listen-address={prometheus}",
        ]
        training = [
            "--checkpoint",
            f"{shop}/model",
            *overrides(f"checkpoint.remote={bucket}/shop", "checkpoint.every=2s"),
        ]
        with (
            running(["prometheus", *flags]),
            running(command("train", *config(shop), *broker.flags, *training, "--metrics", trainer)),
        ):
            ask(f"http://{prometheus}/-/ready")
            time.sleep(10)
            postclick("produce", *logs(shop), *broker.flags)
            for _ in range(30):
                ask(f"{url}/v1/predict", '{"rows": [{"item_id": 1}]}')
                time.sleep(0.5)
            sys.exit("\n".join(problems(f"http://{prometheus}")) or None)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work:
        main(Path(work))
