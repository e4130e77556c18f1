"""A time within a run, as every page, sentence and terminal shows it. `runTime` in the pages is its twin."""


def format_run_time(time_s: float, decimals: int = 0) -> str:
    """Write m:ss, or from an hour on h:mm:ss. Give `decimals` where the order within a second matters."""
    whole_s, fraction = divmod(round(abs(time_s) * 10**decimals), 10**decimals)
    minutes, seconds = divmod(whole_s, 60)
    hours, minutes = divmod(minutes, 60)
    sign = "-" if time_s < 0 and (whole_s or fraction) else ""
    text = f"{hours}:{minutes:02d}:{seconds:02d}" if hours else f"{minutes}:{seconds:02d}"
    return sign + text + (f".{fraction:0{decimals}d}" if decimals else "")
