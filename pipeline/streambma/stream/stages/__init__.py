"""The stages of a pipeline, as pure steps from a state and some input to outputs and a new state.

    input partitions -> window stage -> partial aggregates -> posterior stage -> updates and alerts

Given the same state and input, a stage reaches the same state and yields the same closed windows, rejections and
alerts. That is what makes it safe to read input again after a crash. A worker connects the stages through Kafka
topics; `local.py` connects them within one process.
"""
