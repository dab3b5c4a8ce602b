"""Files that stand in for devices, in the formats of the kernel's w1_therm, hwmon and IIO documentation."""


def put(path, text):
    """At once, as a sysfs attribute changes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(".draft")
    draft.write_text(text)
    draft.replace(path)


def crc8(data):
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0x8C if crc & 1 else 0)
    return crc


def w1_slave(celsius, crc_ok=True, power_on=False):
    sixteenths = round(16 * celsius)
    count_remain = 0x0C if power_on else 0x10 - (sixteenths & 0x0F)
    scratchpad = sixteenths.to_bytes(2, "little", signed=True) + bytes(
        [0x4B, 0x46, 0x7F, 0xFF, count_remain, 0x10]
    )
    crc = crc8(scratchpad)
    shown = (scratchpad + bytes([crc if crc_ok else crc ^ 1])).hex(" ")
    return f"{shown} : crc={crc:02x} {'YES' if crc_ok else 'NO'}\n{shown} t={int(sixteenths * 62.5)}\n"
