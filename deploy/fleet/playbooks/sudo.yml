- name: Check the login
  hosts: boards
  gather_facts: false
  become: false
  tasks:
    - name: Ask whether sudo needs a password
      ansible.builtin.shell: |
        if command -v sudo >/dev/null && ! sudo -n true 2>/dev/null; then echo password; else echo none; fi
      register: answer
      changed_when: false

    - ansible.builtin.import_tasks: answer.yml
