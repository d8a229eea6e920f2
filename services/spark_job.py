"""Monitor a fleet of plants of one model, from files of JSON lines to Parquet.

    spark-submit services/spark_job.py plant.json incoming/ results/ --checkpoint checkpoint/

Each line is a sample, such as {"stream": "north", "time": 12.0, "level1": 12.4, ...}. Move each file
into the folder once it is complete. docs/spark.md has the rest.
"""

import argparse

from pyspark.sql import SparkSession, types

from streamslds import Model
from streamslds.spark import monitor_streams

ROCKSDB = "org.apache.spark.sql.execution.streaming.state.RocksDBStateStoreProvider"
# Spark would pass over files that are a week older than the newest, and those whose names begin with "_".
EVERY_FILE = {"maxFileAge": "36500d", "ignoredPathSegmentRegex": r"^\.|^_temporary$|^_spark_metadata$"}
CLOCKS = {
    "seconds": ("time", types.DoubleType()),
    "timestamp": ("time", types.TimestampType()),
    "seq": ("seq", types.LongType()),
}


def arguments() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("model", help="the model file, on the driver's disk")
    add("source", help="the folder that the files of samples arrive in")
    add("results", help="the folder for Parquet files, partitioned by type of row")
    add("--checkpoint", required=True, help="the folder of the query's state; give it again to carry on")
    add(
        "--clock", choices=CLOCKS, default="seconds", help="'time' in seconds (default) or ISO 8601, or 'seq'"
    )
    add("--every", type=int, default=10, metavar="SECONDS", help="between micro-batches (10)")
    add("--once", action="store_true", help="process the files that are there, then stop")
    add("--max-files", type=int, default=1000, help="the most files in a micro-batch (1000)")
    # Those that are not given keep the defaults of monitor_streams.
    unset = {"default": argparse.SUPPRESS}
    add("--emit", nargs="+", metavar="TYPE", help="of filtered, smoothed, alarm and counters", **unset)
    add("--window", type=int, **unset)
    add("--method", **unset)
    add("--false-alarm-rate", type=float, **unset)
    add("--max-gap", type=int, **unset)
    add("--no-adapt", dest="adapt", action="store_false", help="do not follow slow drift", **unset)
    add("--no-prune", dest="prune", action="store_false", help="estimate every input by --method", **unset)
    return parser


def main() -> None:
    parser = arguments()
    args = parser.parse_args()
    wanted = ("emit", "window", "method", "false_alarm_rate", "max_gap", "adapt", "prune")
    options = {name: getattr(args, name) for name in wanted if name in args}
    try:
        model = Model.load(args.model)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    spark = (
        SparkSession.builder.appName("streamslds")
        .config("spark.sql.streaming.stateStore.providerClass", ROCKSDB)
        .config("spark.sql.streaming.stateStore.rocksdb.changelogCheckpointing.enabled", "true")
        .config("spark.sql.session.timeZone", "UTC")
        .config("spark.sql.caseSensitive", "true")
        .getOrCreate()
    )
    schema = types.StructType().add("stream", "string").add(*CLOCKS[args.clock])
    for channel in model.sensors + model.commands:
        schema.add(channel, "double")
    # With this column, a line that cannot be parsed gives a "refused" row, not missing readings.
    schema.add("_corrupt_record", "string")
    reader = spark.readStream.options(maxFilesPerTrigger=args.max_files, **EVERY_FILE)
    samples = reader.json(args.source, schema)
    try:
        results = monitor_streams(samples, model, **options)
    except ValueError as error:
        parser.error(str(error))

    writer = results.writeStream.partitionBy("type").option("checkpointLocation", args.checkpoint)
    trigger = {"availableNow": True} if args.once else {"processingTime": f"{args.every} seconds"}
    writer.trigger(**trigger).start(args.results, "parquet").awaitTermination()


if __name__ == "__main__":
    main()
