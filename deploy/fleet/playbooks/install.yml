# Software goes in beside the release that runs, so a failure here stops no service.
- name: Install byzobs
  hosts: boards
  gather_facts: false
  become: true
  tasks:
    - when: wheels | length > 0
      vars:
        folder: /opt/byzobs/releases/{{ release }}
      block:
        - name: Make room for the release
          ansible.builtin.shell: |
            set -e
            umask 022
            getent passwd byzobs || useradd --system --user-group --home-dir /nonexistent --shell /usr/sbin/nologin byzobs
            for group in dialout gpio i2c spi; do
              if getent group $group; then usermod --append --groups $group byzobs; fi
            done
            rm -rf {{ folder }}
            mkdir -p {{ folder }}/wheels

        - name: Send the wheels
          ansible.builtin.copy:
            src: "{{ wheels }}"
            dest: "{{ folder }}/wheels/all.tar"
            mode: "0644"

        # The system's packages stay visible, since Raspberry Pi OS ships lgpio and spidev through apt.
        # Services cannot write bytecode. The import writes what they use, and proves that the release loads.
        - name: Install the wheels
          ansible.builtin.shell: |
            set -e
            umask 022
            cd {{ folder }}
            tar -xf wheels/all.tar -C wheels
            python3 -m venv --without-pip --system-site-packages .
            pip=$(ls wheels/pip-*.whl)
            bin/python "$pip/pip" --isolated install --quiet --no-index --no-deps --no-compile --ignore-installed wheels/*.whl
            bin/python -c 'import byzobs.cli, sensor_node.commands, sensor_node.doctor, sensor_node.runtime.start'
            rm -r wheels
            sync --file-system .
            touch complete

- name: Start the services
  hosts: boards
  gather_facts: false
  become: true
  serial: "{{ at_a_time }}"
  tasks:
    # On all boards before any starts, so that no new node learns a level from the old network.
    - name: Stop what has changed
      ansible.builtin.systemd_service:
        name: byzobs-{{ item }}.service
        state: stopped
      loop: "{{ to_stop }}"

    - when: changed | length > 0
      block:
        - name: Send the bundles and units
          ansible.builtin.copy:
            src: "{{ archive }}"
            dest: /run/byzobs-services.tar
            mode: "0600"

        - name: Put them in place
          ansible.builtin.shell: |
            set -e
            umask 022
            trap 'rm -f /run/byzobs-services.tar' EXIT
            mkdir -p /etc/byzobs /usr/local/bin
            for name in {{ changed | join(' ') }}; do rm -rf "/etc/byzobs/$name"; done
            tar -xpf /run/byzobs-services.tar -C /etc
            ln -sfn releases/{{ release }} /opt/byzobs/current
            ln -sfn /opt/byzobs/current/bin/byzobs /usr/local/bin/byzobs
            sync --file-system /etc
            systemctl daemon-reload

    - name: Start, and start at boot
      ansible.builtin.systemd_service:
        name: byzobs-{{ item }}.service
        state: started
        enabled: true
      loop: "{{ to_start }}"

    - name: Let each node rejoin before the next board's turn
      ansible.builtin.command: /usr/local/bin/byzobs watch /etc/byzobs/{{ item }} --count 3 --timeout {{ rejoin_s }}
      loop: "{{ to_await }}"
      changed_when: false

    - name: Delete the releases that no unit names
      when: changed | length > 0
      ansible.builtin.shell: |
        for folder in /opt/byzobs/releases/*; do
          grep -qF "$folder/" /etc/systemd/system/byzobs-*.service || rm -rf "$folder"
        done

    - ansible.builtin.import_tasks: answer.yml
