#!/bin/sh
# Process 1 of a test board, in namespaces of its own: lays out its file system and becomes systemd.
set -eu
system=$1 disk=$2
root=$disk/root
mount -t overlay overlay -o "lowerdir=$system,upperdir=$disk/upper,workdir=$disk/work" "$root"
mount -t proc proc "$root/proc"
mount --bind -o ro "$root/proc/sys" "$root/proc/sys"
mount -t sysfs -o ro sysfs "$root/sys"
mount -t cgroup2 cgroup2 "$root/sys/fs/cgroup"
mount -t tmpfs -o mode=755 tmpfs "$root/dev"
cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom /dev/tty "$root/dev"
mkdir "$root/dev/pts"
mount -t devpts -o newinstance,ptmxmode=0666,gid=5 devpts "$root/dev/pts"
ln -s pts/ptmx "$root/dev/ptmx"
mkdir -p "$root/srv/devices"
mount --bind "$disk/devices" "$root/srv/devices"
cd "$root"
pivot_root . mnt
umount --lazy /mnt
# Nothing in here may reach the kernel's shared state: its clock, modules, log or power.
exec env -i container=byzobs-test setpriv \
  --bounding-set=-sys_time,-sys_module,-sys_boot,-sys_rawio,-syslog,-audit_control,-audit_read /sbin/init
