"""Count events for each unit and calendar period, as the config's [count] table asks.

    input partitions -> event stage -> the events topic -> count stage -> partial aggregates -> posterior stage

The event stage finds each event's unit and period. The count stage adds up all partitions, closes the periods, and
gives their rows to a window stage of its own. There each row is a record, so a late event is a correction.
"""
