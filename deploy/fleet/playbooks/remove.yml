- name: Remove byzobs
  hosts: boards
  gather_facts: false
  become: true
  tasks:
    # The coordinator's state is the run logs, which nothing could bring back.
    - name: Remove the services, with their keys and state
      ansible.builtin.shell: |
        set -e
        if [ -e /etc/systemd/system/byzobs-{{ item }}.service ]; then
          systemctl disable --now byzobs-{{ item }}.service
          systemctl reset-failed byzobs-{{ item }}.service || true
        fi
        rm -rf /etc/systemd/system/byzobs-{{ item }}.service /etc/byzobs/{{ item }}
        [ {{ item }} = coordinator ] || rm -rf /var/lib/byzobs/{{ item }}
        systemctl daemon-reload
      loop: "{{ services }}"

    - name: Remove the software and its user, if no service is left
      ansible.builtin.shell: |
        set -e
        [ -z "$(ls /etc/byzobs)" ] || exit 0
        [ "$(readlink /usr/local/bin/byzobs)" != /opt/byzobs/current/bin/byzobs ] || rm /usr/local/bin/byzobs
        rm -rf /etc/byzobs /opt/byzobs /run/byzobs
        if [ -d /var/lib/byzobs ]; then
          chown -R root:root /var/lib/byzobs
          rmdir --ignore-fail-on-non-empty /var/lib/byzobs
        fi
        if getent passwd byzobs; then userdel byzobs; fi

    - ansible.builtin.import_tasks: answer.yml
