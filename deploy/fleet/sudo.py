"""The password for sudo on the boards, which current images of Raspberry Pi OS ask for."""

import logging
import os
import sys
from collections.abc import Sequence

import click

from deploy.fleet.ansible import Ansible
from deploy.fleet.boards import Boards

ASKING_FLAGS = ("-K", "--ask-become-pass")  # Ansible's own, with which it would ask again for each playbook


def sudo_password(ansible: Ansible, boards: Boards, arguments: Sequence[str]) -> str | None:
    """Ask once, if a board needs a password and Ansible has not been given one in another way."""
    if any(word in ASKING_FLAGS for word in arguments):
        return _ask()
    if any("become" in word for word in arguments) or any(key.startswith("ANSIBLE_BECOME") for key in os.environ):
        return None
    if not sys.stdin.isatty():  # nobody is there to ask
        return None
    answers = ansible.play("sudo", {host: {} for host in boards})
    if b"password" not in {answer.strip() for answer in answers.values()}:
        return None
    logging.getLogger("byzobs").info("sudo on the boards needs the password of your login there.")
    return _ask()


def _ask() -> str:
    password: str = click.prompt("Password for sudo", hide_input=True, err=True)
    return password
